package nodesim

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/node"
)

const smallMessage = 1 << 10

var topics = []string{"", "bids", "bids/late", "news"}

// A call is one batch to publish.
type call struct {
	attempt  *audit.Attempt
	envelope node.Envelope
	payloads [][]byte
}

// publish publishes until the world stops the load or the process ends. It first repeats any call with an
// idempotency key that the last process left unanswered.
func (p *process) publish(n *node.Node, d rng) {
	defer p.idle.Store(true)
	if c := p.unanswered; c != nil {
		p.world.note("key repeated after a restart")
		p.send(p.ctx, n, c)
	}
	for p.pause(d); !p.world.quiet.Load() && p.ctx.Err() == nil && n.Err() == nil && !n.HasLeft(); p.pause(d) {
		switch load := p.world.plan.Load; {
		case load.Async && d.chance(0.2):
			p.sendAsync(n, d)
		case load.Keys && d.chance(0.5):
			c := p.drawCall(n, d, 1+d.IntN(3))
			c.envelope.Key = fmt.Sprint("key ", d.Uint64())
			if p.send(p.ctx, n, c) && d.chance(0.2) {
				p.send(p.ctx, n, c)
			}
		default:
			ctx, cancel := context.WithTimeout(p.ctx, between(d, time.Millisecond, time.Minute))
			// A call that follows straight on another finds a batch under way, and goes into the publish queue.
			for again := true; again; {
				again = p.send(ctx, n, p.drawCall(n, d, 1+d.IntN(3))) && !p.flatOut() && d.chance(0.5)
			}
			cancel()
		}
	}
}

// pause waits between two calls. During a change of members it sometimes ends early, so that batches are
// under way as the epoch closes.
func (p *process) pause(d rng) {
	mean := p.world.plan.Load.Pause * time.Duration(p.world.plan.Size)
	if p.world.calls.Load() > plentyOfCalls {
		mean *= 10
	}
	if p.flatOut() {
		mean = time.Millisecond
	}
	timer := time.NewTimer(time.Duration(d.ExpFloat64() * float64(mean)))
	defer timer.Stop()
	for {
		select {
		case <-p.changing:
			if !d.chance(1 / float64(p.world.plan.Size+1)) {
				continue
			}
		case <-timer.C:
		case <-p.world.quieted:
		case <-p.ctx.Done():
		}
		return
	}
}

func (p *process) flatOut() bool {
	w := p.world
	return w.plan.Load.FlatOut && p.number == w.plan.Liars && w.volume.Load() > 0 // the first correct member
}

// plentyOfCalls is the number of calls after which the load slows down, so that a long outage is cheap to
// simulate.
const plentyOfCalls = 80

func (p *process) drawCall(n *node.Node, d rng, count int) *call {
	w, topic := p.world, ""
	if w.plan.Load.Topics && n.Group().Protocol() > 1 {
		topic = oneOf(d, topics...)
	}
	size := oneOf(d, 0, between(d, 1, smallMessage), between(d, 1, smallMessage))
	if largest := w.plan.Load.Largest; p.flatOut() || !w.plan.Load.FlatOut && w.volume.Load() > 0 && d.chance(0.6) {
		count, size = 1, oneOf(d, largest, between(d, largest/16, largest))
		w.volume.Add(-int64(size))
	}
	w.calls.Add(1)
	attempt, payloads := w.auditor.AttemptOn(topic, p.number, count, size)
	switch len(payloads[0]) {
	case 0:
		w.note("empty message")
	case node.MaxMessageSize:
		w.note("message of 4 MiB")
	}
	return &call{attempt, node.Envelope{Topic: attempt.Topic()}, payloads}
}

// send reports whether the call was accepted.
func (p *process) send(ctx context.Context, n *node.Node, c *call) bool {
	first, err := n.PublishWith(ctx, c.envelope, c.payloads...)
	accepted := p.record(c, first, err)
	if p.unanswered = nil; !accepted && c.envelope.Key != "" {
		p.unanswered = c
	}
	return accepted
}

func (p *process) sendAsync(n *node.Node, d rng) {
	var waits []func()
	for range between(d, 2, 12) {
		c := p.drawCall(n, d, 1)
		receipt, err := n.PublishAsyncWith(p.ctx, c.envelope, c.payloads[0])
		if err != nil {
			p.record(c, 0, err)
			break
		}
		waits = append(waits, func() {
			// If the context ends, the message stays queued, so that does not count as a refusal.
			if seq, err := receipt.Wait(p.ctx); p.ctx.Err() == nil {
				p.record(c, seq, err)
			}
		})
	}
	for _, wait := range waits {
		wait()
	}
}

// record tells the auditor the result of a call, and reports whether the call was accepted.
func (p *process) record(c *call, first uint64, err error) bool {
	// With an idempotency key an error is not final, because a repeat may succeed.
	if err != nil && !errors.Is(err, node.ErrUnknownOutcome) && c.envelope.Key == "" {
		c.attempt.Refused()
	}
	switch {
	case p.ctx.Err() != nil:
	case err == nil:
		c.attempt.Accepted(first)
		return true
	case !errors.Is(err, context.DeadlineExceeded) && !p.explains(err):
		p.world.failf("publishing at %v: %v", p.member, err)
	}
	return false
}

// explains reports whether an error is one that the simulation itself has caused.
func (p *process) explains(err error) bool {
	return p.ctx.Err() != nil || errors.Is(err, syscall.ENOSPC) || errors.Is(err, node.ErrLeft) && p.leaving.Load()
}
