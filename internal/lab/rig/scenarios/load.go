//go:build linux

package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// startAudited starts the members, and puts them under load.
func (g *group) startAudited() {
	g.audited = true
	g.start(g.members...)
	for _, m := range g.members {
		m.startLoad()
	}
}

// startLoad makes the member publish, and starts tails that give the auditor all that it delivers.
func (m *member) startLoad() {
	m.startTails()
	m.startPublishing()
}

// startPublishing keeps the member publishing its share of -rate. The member publishes at once when a tail
// has just printed a message, so that effects follow their causes as closely as possible.
func (m *member) startPublishing() {
	g := m.g
	rng := rand.New(rand.NewPCG(*seed, uint64(m.number)+1))
	gap := time.Second * time.Duration(g.size) / time.Duration(*rate)
	m.stopPublishing = g.background(func(ctx context.Context) {
		for task.Sleep(ctx, time.Duration(rng.Int64N(int64(gap)+1))) == nil {
			select {
			case <-g.shown:
			case <-time.After(gap):
			}
			count, size := 1+rng.IntN(8), rng.IntN(300)
			if rng.IntN(40) == 0 {
				count, size = 1, 40<<10+rng.IntN(160<<10) // large enough for a segment file
			}
			_, _ = m.attempt(ctx, count, size) // the auditor records the outcome
		}
	})
}

// attempt publishes a batch of the auditor's messages, and tells the auditor the outcome.
func (m *member) attempt(ctx context.Context, count, size int) (first uint64, err error) {
	attempt, payloads := m.g.auditor.Attempt(m.number, count, size)
	first, err = m.publish(ctx, payloads)
	if err == nil {
		attempt.Accepted(first)
	} else if !errors.Is(err, node.ErrUnknownOutcome) {
		attempt.Refused()
	}
	return first, err
}

func (m *member) publish(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	return m.PublishBatch(ctx, payloads)
}

func (m *member) awaitDelivery(seq uint64) {
	ctx, cancel := withTimeout(m.g.ctx)
	defer cancel()
	if err := m.AwaitDelivery(ctx, seq); err != nil {
		failf("%s has not delivered its own seq %d: %w", m.Name, seq, err)
	}
}

// The measurements publish messages of messageSize bytes, in batches of batchSize.
const messageSize, batchSize = 256, 1000

// fill publishes count messages as fast as it can, without telling the auditor. It returns the last seq.
func (m *member) fill(ctx context.Context, count int) (last uint64) {
	all := slices.Repeat([][]byte{make([]byte, messageSize)}, batchSize)
	for ; count > 0; count -= batchSize {
		payloads := all[:min(count, batchSize)]
		last = must(m.publish(ctx, payloads)) + uint64(len(payloads)) - 1
	}
	return last
}

// deliver makes the sender publish count messages, and returns how long it took until the readers had
// delivered them too.
func (g *group) deliver(count int, sender *member, readers ...*member) time.Duration {
	began := time.Now()
	sender.awaitDelivery(sender.fill(g.ctx, count))
	g.await(rig.Delivered(sender.status().Delivered), readers...)
	return since(began)
}
