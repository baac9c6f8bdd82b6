package nodesim

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
)

func audited(m node.Message) audit.Message {
	return audit.Message{Index: m.Index, Sender: localgroup.Number(m.Name), Seq: m.Seq, Topic: m.Topic, Data: m.Data}
}

// readAll reads the whole history at each start, so that the auditor sees whether any of it has changed. It
// then follows the node.
func (p *process) readAll(n *node.Node) {
	auditor := p.world.auditor
	for first := true; ; first = true {
		for m, err := range n.Messages(p.ctx, 0) {
			switch {
			case errors.Is(err, node.ErrPruned) && p.retain > 0:
			case p.explains(err):
				return
			case err != nil:
				p.world.failf("reading at %v: %v", p.member, err)
				return
			case first:
				auditor.Holds(p.number, m.Index, n.Delivered())
				fallthrough
			default:
				auditor.Show(p.number, audited(m))
				first = false
			}
		}
	}
}

// A consumer is a reader that moves from member to member with its cursor. It may be slow, stall, or select
// topics.
type consumer struct {
	world  *world
	rng    rng
	prefix string        // of the topics that it selects
	pause  time.Duration // the longest pause after a message

	cursor node.Cursor // nil at first, and after pruning has overtaken the consumer
	record *audit.Consumer
}

func (w *world) consume(ctx context.Context, d rng) {
	c := &consumer{world: w, rng: d, prefix: oneOf(d, "", "", "bids"), pause: oneOf(d, 0, 0, 200*time.Millisecond, 30*time.Second)}
	for task.Sleep(ctx, between(d, 10*time.Millisecond, time.Second)) == nil {
		p := oneOf(d, w.everyone()...).process.Load()
		if p == nil || p.live() == nil {
			continue
		}
		visit, leave := context.WithTimeout(ctx, between(d, 100*time.Millisecond, 20*time.Second))
		err := c.readAt(visit, p)
		leave()
		switch {
		case errors.Is(err, node.ErrPruned) && w.plan.Retains > 0:
			w.note("consumer overtaken by pruning")
			c.cursor = nil
		case !p.explains(err) && !errors.Is(err, visit.Err()):
			w.failf("consuming at %v: %v", p.member, err)
		}
	}
}

func (c *consumer) readAt(ctx context.Context, p *process) error {
	q := node.Query{After: c.cursor, Follow: true, Checkpoint: func(place node.Place) error {
		if p.ctx.Err() == nil {
			c.moveTo(place.Cursor)
		}
		return p.ctx.Err()
	}}
	if c.prefix != "" {
		q.Topics = []string{c.prefix + "*"}
	}
	for m, err := range p.node.Load().Read(ctx, q) {
		if err != nil || p.ctx.Err() != nil {
			return err
		}
		c.record.Read(audited(m))
		c.cursor.Advance(m)
		c.world.note("consumer reads")
		if c.pause > 0 {
			_ = task.Sleep(ctx, between(c.rng, time.Millisecond, c.pause)) // if ctx has ended, Read notices too
		}
	}
	return errors.New("a follower's sequence has ended without an error")
}

func (w *world) byNumber(cursor node.Cursor) map[int]uint64 {
	seqs := map[int]uint64{}
	for _, m := range w.everyone() {
		seqs[m.number] = cursor[m.id.ID()]
	}
	return seqs
}

func withPrefix(prefix string) func(topic string) bool {
	return func(topic string) bool { return strings.HasPrefix(topic, prefix) }
}

func (c *consumer) moveTo(cursor node.Cursor) {
	if c.cursor == nil {
		c.record = c.world.auditor.Consumer(c.world.byNumber(cursor), withPrefix(c.prefix))
	}
	if c.cursor = cursor; cursor == nil {
		c.cursor = node.Cursor{}
	}
}
