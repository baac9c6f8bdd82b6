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

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

func (s *soak) startPublishing(ctx context.Context, member int) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var publisher sync.WaitGroup
	publisher.Go(func() { s.publish(ctx, member, rand.New(rand.NewPCG(s.seed, uint64(member)+1))) })
	return func() {
		cancel()
		publisher.Wait()
	}
}

// publish keeps one member publishing. It goes at once when a tail has just shown
// something, which makes chains of cause and effect as tight as they can be.
func (s *soak) publish(ctx context.Context, member int, rng *rand.Rand) {
	gap := time.Second * time.Duration(len(s.members)) / time.Duration(s.rate)
	for task.Sleep(ctx, time.Duration(rng.Int64N(int64(gap)+1))) == nil {
		select {
		case <-s.shown:
		case <-time.After(gap):
		}
		count, size := 1+rng.IntN(8), rng.IntN(300)
		if rng.IntN(40) == 0 {
			count, size = 1, 40<<10+rng.IntN(160<<10) // large enough for a segment file
		}
		_, _ = s.attempt(ctx, member, count, size) // the ledger has the outcome
	}
}

func (s *soak) attempt(ctx context.Context, member, count, size int) (first uint64, err error) {
	attempt, payloads := s.ledger.Attempt(member, count, size)
	var batch api.Batch
	for _, payload := range payloads {
		batch.Add(payload)
	}
	first, err = s.members[member].PublishBatch(ctx, &batch)
	if err == nil {
		attempt.Accepted(first)
	} else if !errors.Is(err, node.ErrUnknownOutcome) {
		attempt.Refused()
	}
	return first, err
}

// tail runs the command of that name until it ends, gives the ledger what it prints,
// and returns the last index.
func (s *soak) tail(ctx context.Context, binary string, member int, args ...string) (last uint64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var complaint strings.Builder
	cmd := s.members[member].Command(ctx, binary, "tail", append(args, "--json")...)
	cmd.Stderr = &complaint
	out, err := cmd.StdoutPipe()
	if err != nil {
		return 0, err
	}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	if last, err = s.readLines(member, out); err != nil {
		cancel()
	}
	err = errors.Join(err, cmd.Wait())
	if err != nil {
		return 0, fmt.Errorf("tail of %s: %w: %s", s.members[member].Name, err, complaint.String())
	}
	return last, nil
}

func (s *soak) readLines(member int, out io.Reader) (last uint64, err error) {
	lines := bufio.NewScanner(out)
	for lines.Buffer(nil, 1<<20); lines.Scan(); {
		var line struct {
			Index, Seq uint64
			Name, Text string
		}
		if err := json.Unmarshal(lines.Bytes(), &line); err != nil {
			return 0, err
		}
		last++
		if line.Index != last {
			return 0, fmt.Errorf("line %d has index %d", last, line.Index)
		}
		sender := slices.IndexFunc(s.members, func(m *rig.Member) bool { return m.Name == line.Name })
		s.ledger.Show(member, audit.Message{Index: line.Index, Sender: sender, Seq: line.Seq, Data: []byte(line.Text)})
		select {
		case s.shown <- struct{}{}:
		default:
		}
	}
	return last, lines.Err()
}
