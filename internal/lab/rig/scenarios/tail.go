//go:build linux

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// retryPause comes between the tries of a command whose node is down.
const retryPause = 50 * time.Millisecond

// A line is a message as tail --json prints it.
type line struct {
	Index, Seq  uint64
	Sender      peer.ID
	Text, Topic string
	Time        time.Time
}

// readTail runs a tail --json until it ends. It drops a line that a kill has cut short.
func readTail(tail *exec.Cmd, each func(line)) error {
	var stderr strings.Builder
	tail.Stderr = &stderr
	lines := bufio.NewReader(must(tail.StdoutPipe()))
	check(tail.Start())
	for {
		text, err := lines.ReadBytes('\n')
		if err != nil {
			break
		}
		var l line
		check(json.Unmarshal(text, &l))
		each(l)
	}
	if err := tail.Wait(); err != nil {
		return fmt.Errorf("%v: %w: %s", tail, err, stderr.String())
	}
	return nil
}

// tail runs a binary's tail command, gives the auditor the member's history from its start, and returns the
// last index.
func (m *member) tail(ctx context.Context, binary string, args ...string) (last uint64, err error) {
	err = readTail(m.Command(ctx, binary, "tail", append(args, "--json")...), func(l line) {
		if last++; l.Index != last {
			failf("line %d of the tail of %s has index %d", last, m.Name, l.Index)
		}
		m.g.auditor.Show(m.number, audit.Message{Index: l.Index, Sender: m.g.numberOf(l.Sender), Seq: l.Seq, Data: []byte(l.Text)})
		select {
		case m.g.shown <- struct{}{}:
		default:
		}
	})
	return last, err
}

// startTails follows the member with each binary's tail command. Once a tail has printed anything, it must
// survive every restart and change, until its member leaves.
func (m *member) startTails() {
	var tails []func(context.Context)
	for _, binary := range m.g.binaries() {
		tails = append(tails, func(ctx context.Context) {
			last, err := m.tail(ctx, binary)
			for last == 0 && foundNodeDown(err) && task.Sleep(ctx, retryPause) == nil {
				last, err = m.tail(ctx, binary)
			}
			if !m.leaving.Load() || !says(err, node.ErrLeft.Error()) {
				check(errors.Join(errors.New("a following tail ended"), err))
			}
		})
	}
	m.stopTails = m.g.background(tails...)
}

// foundNodeDown reports whether a command failed only because its node was down or starting.
func foundNodeDown(err error) bool {
	return says(err, client.ErrNotRunning.Error(), client.ErrStarting.Error(), "lost the connection to the node", "but has no socket there")
}

func says(err error, phrases ...string) bool {
	return err != nil && slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(err.Error(), phrase) })
}
