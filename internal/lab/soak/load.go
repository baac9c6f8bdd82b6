//go:build unix

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// background runs work until stop, which waits for it and is safe to repeat.
func background(ctx context.Context, work ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	for _, w := range work {
		running.Go(func() { w(ctx) })
	}
	return func() {
		cancel()
		running.Wait()
	}
}

func (s *soak) startPublishing(members ...*member) {
	for _, m := range members {
		rng := rand.New(rand.NewPCG(s.seed, uint64(m.number)+1))
		m.stopPublishing = background(s.lifetime, func(ctx context.Context) { s.publish(ctx, m, rng) })
	}
}

// startTails has each binary's tail follow the member. One that has shown anything must
// outlast every restart and change, until its member leaves.
func (s *soak) startTails(m *member) {
	var tails []func(context.Context)
	for _, binary := range s.binaries() {
		tails = append(tails, func(ctx context.Context) {
			last, err := s.tail(ctx, binary, m)
			for last == 0 && foundNodeDown(err) && task.Sleep(ctx, retryPause) == nil {
				last, err = s.tail(ctx, binary, m)
			}
			if ctx.Err() == nil && !endedAtLeaver(m, err) {
				s.fail(errors.Join(errors.New("a following tail ended"), err))
			}
		})
	}
	m.stopTails = background(s.lifetime, tails...)
}

func endedAtLeaver(m *member, err error) bool {
	return m.leaving.Load() && err != nil && strings.Contains(err.Error(), node.ErrLeft.Error())
}

// foundNodeDown reports whether a command failed only because its node was down or starting.
func foundNodeDown(err error) bool {
	signs := []string{client.ErrNotRunning.Error(), client.ErrStarting.Error(), "lost the connection to the node", "but has no socket there"}
	return err != nil && slices.ContainsFunc(signs, func(sign string) bool { return strings.Contains(err.Error(), sign) })
}

// publish keeps one member publishing. It goes at once when a tail has just shown
// something, which makes chains of cause and effect as tight as they can be.
func (s *soak) publish(ctx context.Context, m *member, rng *rand.Rand) {
	gap := time.Second * time.Duration(s.nodes) / time.Duration(s.rate)
	for task.Sleep(ctx, time.Duration(rng.Int64N(int64(gap)+1))) == nil {
		select {
		case <-s.shown:
		case <-time.After(gap):
		}
		count, size := 1+rng.IntN(8), rng.IntN(300)
		if rng.IntN(40) == 0 {
			count, size = 1, 40<<10+rng.IntN(160<<10) // large enough for a segment file
		}
		_, _ = s.attempt(ctx, m, count, size) // the ledger has the outcome
	}
}

func (s *soak) attempt(ctx context.Context, m *member, count, size int) (first uint64, err error) {
	attempt, payloads := s.ledger.Attempt(m.number, count, size)
	first, err = m.PublishBatch(ctx, payloads)
	if err == nil {
		attempt.Accepted(first)
	} else if !errors.Is(err, node.ErrUnknownOutcome) {
		attempt.Refused()
	}
	return first, err
}

// tail runs the command of that name until it ends, gives the ledger what it prints,
// and returns the last index.
func (s *soak) tail(ctx context.Context, binary string, m *member, args ...string) (last uint64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var complaint strings.Builder
	cmd := m.Command(ctx, binary, "tail", append(args, "--json")...)
	cmd.Stderr = &complaint
	out, err := cmd.StdoutPipe()
	if err != nil {
		return 0, err
	}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	if last, err = s.readLines(m, out); err != nil {
		cancel()
	}
	err = errors.Join(err, cmd.Wait())
	if err != nil {
		return last, fmt.Errorf("tail of %s: %w: %s", m.Name, err, complaint.String())
	}
	return last, nil
}

func (s *soak) readLines(m *member, out io.Reader) (last uint64, err error) {
	lines := bufio.NewScanner(out)
	for lines.Buffer(nil, 1<<20); lines.Scan(); {
		var line struct {
			Index, Seq uint64
			Sender     peer.ID
			Text       string
		}
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return 0, err
		}
		last++
		if line.Index != last {
			return 0, fmt.Errorf("line %d has index %d", last, line.Index)
		}
		s.ledger.Show(m.number, audit.Message{Index: line.Index, Sender: s.numberOf(line.Sender), Seq: line.Seq, Data: []byte(line.Text)})
		select {
		case s.shown <- struct{}{}:
		default:
		}
	}
	return last, lines.Err()
}
