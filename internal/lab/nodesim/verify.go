package nodesim

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// outsiders are those who know only the first epoch's ID, however often the members change.
type outsiders struct {
	*world
	trust        proof.Trust
	honest, liar *source
	replica      atomic.Pointer[node.Replica] // nil while it is not open
}

// startOutsiders starts the plan's verifying reader and its replica, once a member can tell them the first ID.
func (w *world) startOutsiders() {
	d := newRNG(w.seed, 2)
	w.background.Go(func() {
		o := &outsiders{world: w, honest: &source{world: w, seed: d.Uint64()}, liar: &source{world: w, seed: d.Uint64(), lies: true}}
		learn := func(_ context.Context, n *node.Node) error {
			o.trust = proof.TrustID(n.Group().FirstID())
			return nil
		}
		for o.honest.call(w.ctx, learn) != nil {
			if task.Sleep(w.ctx, pollInterval) != nil {
				return
			}
		}
		w.outsiders.Store(o)
		if w.plan.Replica {
			d := d.fork()
			w.background.Go(func() { o.runReplica(d) })
		}
		o.verify(d)
	})
}

// A verifyingReader gives the auditor all that its verifier shows.
type verifyingReader struct {
	*proof.Verifier
	record *audit.Consumer
	topics []string
}

func (o *outsiders) newReader(after node.Cursor, prefix string) *verifyingReader {
	r := &verifyingReader{record: o.recordFrom(after, prefix)}
	if prefix != "" {
		r.topics = []string{prefix + "*"}
	}
	r.Verifier, _ = proof.NewVerifier(o.trust, proof.Query{After: after, Topics: r.topics}) // the trust and the topics are valid
	return r
}

func (o *outsiders) recordFrom(after node.Cursor, prefix string) *audit.Consumer {
	return o.auditor.VerifyingConsumer(o.byNumber(after), withPrefix(prefix))
}

func auditedProven(m proof.Message) audit.Message {
	return audit.Message{Index: m.GroupIndex, Sender: localgroup.Number(m.Name), Seq: m.Seq, Topic: m.Topic, Data: m.Data}
}

// verify visits one source after another. At each it reads pages for a while, and asks for a proof.
func (o *outsiders) verify(d rng) {
	prefix := oneOf(d, "", "", "bids")
	r := o.newReader(nil, prefix)
	for task.Sleep(o.ctx, between(d, 100*time.Millisecond, 4*time.Second)) == nil {
		var from node.Source = oneOf(d, o.honest, o.honest, o.liar)
		if replica := o.replica.Load(); replica != nil && d.chance(0.3) {
			from = replica
		}
		visit, leave := context.WithTimeout(o.ctx, between(d, 300*time.Millisecond, 15*time.Second))
		if err := o.read(visit, r, from, d.chance(0.8), d.chance(0.5)); errors.Is(err, node.ErrPruned) {
			if end, err := node.StartOf(visit, o.honest, node.Query{From: node.Live}); err == nil {
				r = o.newReader(end.Cursor, prefix)
			}
		}
		leave()
		sender := oneOf(d, o.everyone()...)
		if last := r.Cursor()[sender.id.ID()]; last > 0 {
			_ = o.prove(o.ctx, from, sender, 1+d.Uint64N(last)) // the source has judged its own error
		}
	}
}

// read returns the source's error. If the verifier refuses what an honest source gives, the run fails.
func (o *outsiders) read(ctx context.Context, r *verifyingReader, from node.Source, follow, filtered bool) error {
	after := r.Cursor()
	if after == nil {
		after = node.Cursor{}
	}
	for page, err := range from.Pages(ctx, node.PageQuery{Query: node.Query{After: after, Topics: r.topics, Follow: follow}, Filtered: filtered}) {
		if err != nil {
			return err
		}
		messages, err := r.Verify(page)
		if err != nil {
			o.noteRefusal(from, err)
			return nil
		}
		for _, m := range messages {
			r.record.Read(auditedProven(m))
			if o.note("verifying reader reads"); m.GroupIndex > 0 {
				o.note("verifying reader reads an index")
			}
		}
	}
	return nil
}

// prove is like read, for one proof.
func (o *outsiders) prove(ctx context.Context, from node.Source, sender *member, seq uint64) error {
	p, err := from.Prove(ctx, sender.id.ID(), seq)
	if err != nil {
		return err
	}
	result, err := p.Verify(o.trust)
	if err != nil {
		o.noteRefusal(from, err)
		return nil
	}
	o.recordFrom(node.Cursor{sender.id.ID(): seq - 1}, "").Read(auditedProven(p.Message))
	if o.note("proof"); result.Epoch.Number() > 0 {
		o.note("proof through a change")
	}
	return nil
}

func (o *outsiders) noteRefusal(from node.Source, err error) {
	if from == o.liar && !errors.Is(err, proof.ErrRival) {
		o.note("a lying source is refused")
	} else {
		o.failf("not verified: what a %T gave: %v", from, err)
	}
}

// runReplica keeps a replica of both sources, and restarts it now and then.
func (o *outsiders) runReplica(d rng) {
	for task.Sleep(o.ctx, time.Second) == nil {
		r, err := node.OpenReplica(o.ctx, filepath.Join(o.dir, "replica"), o.trust, []node.Source{o.liar, o.honest})
		if err != nil {
			if o.ctx.Err() == nil {
				o.failf("opening the replica: %v", err)
			}
			return
		}
		o.replica.Store(r)
		select {
		case <-time.After(between(d, 2*time.Second, time.Minute)):
		case <-o.ctx.Done():
		case <-r.Done():
			o.failf("the replica has stopped: %v", r.Err())
		}
		o.replica.Store(nil)
		if err := r.Close(); err != nil {
			o.failf("closing the replica: %v", err)
		}
	}
}

// checkProofs checks, in a group at rest, that every member proves from the first epoch, and that a verifying
// reader gets the whole history from a member and from the replica.
func (w *world) checkProofs() error {
	if !w.plan.Outsiders {
		return nil
	}
	if err := w.until(func() error { return unless(w.outsiders.Load() != nil, "the outsiders have not started") }); err != nil {
		return err
	}
	o := w.outsiders.Load()
	ctx, cancel := context.WithTimeout(w.ctx, stuckAfter)
	defer cancel()
	var n *node.Node
	for _, m := range w.running {
		n = m.process.Load().node.Load()
		if err := o.prove(ctx, n, m, m.status.Published); err != nil {
			return fmt.Errorf("not proven: the last message of %v: %w", m, err)
		}
	}
	if w.plan.Retains > 0 {
		return w.err()
	}
	delivered := n.Delivered() // a liar may still add messages while we read
	readAll := func(from node.Source) error {
		r, count := o.newReader(nil, ""), uint64(0)
		err := o.read(ctx, r, from, false, false)
		for _, seq := range r.Cursor() {
			count += seq
		}
		if err != nil || count < delivered {
			return fmt.Errorf("not proven: a %T gives %d of %d messages, and the error %w", from, count, delivered, err)
		}
		return nil
	}
	if err := readAll(n); err != nil || !w.plan.Replica {
		return err
	}
	return w.until(func() error {
		if r := o.replica.Load(); r != nil && r.Delivered() >= n.Delivered() {
			w.note("the replica has caught up")
			return readAll(r)
		}
		return errors.New("the replica has not caught up")
	})
}
