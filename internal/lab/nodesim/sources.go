package nodesim

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

var errNoMember = errors.New("the member that was drawn is down")

// A source passes each call on to some running member. One that lies changes about half of what it passes back.
type source struct {
	world *world
	lies  bool
	calls atomic.Uint64
	seed  uint64
}

// draw returns the random choices of one call. Calls may run at the same time.
func (s *source) draw() rng { return newRNG(s.seed, s.calls.Add(1)) }

// call runs ask at one member, until ctx or that member's process ends. It fails the run if the member gives an
// error for which nothing in the plan accounts.
func (s *source) call(ctx context.Context, ask func(context.Context, *node.Node) error) error {
	w := s.world
	p := oneOf(s.draw(), w.everyone()...).process.Load()
	if p == nil || p.live() == nil {
		return errNoMember
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.ctx, cancel)()
	err := ask(ctx, p.node.Load())
	switch {
	case err == nil, ctx.Err() != nil, p.explains(err), errors.Is(err, node.ErrNotDelivered):
	case errors.Is(err, node.ErrPruned) && (w.plan.Retains > 0 || !p.node.Load().Status().HistoryComplete):
	case errors.Is(err, node.ErrTooFewSigners) && !errors.Is(err, node.ErrPruned):
		w.note("too few signers")
	default:
		w.failf("proving at %v: %v", p.member, err)
	}
	return err
}

// relay is like call, for a sequence.
func relay[T any](ctx context.Context, s *source, open func(context.Context, *node.Node) iter.Seq2[T, error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		err := s.call(ctx, func(ctx context.Context, n *node.Node) error {
			for item, err := range open(ctx, n) {
				if err != nil || !yield(item, nil) {
					return err
				}
			}
			return nil
		})
		if err != nil {
			yield(*new(T), err)
		}
	}
}

func (s *source) Read(ctx context.Context, q node.Query) iter.Seq2[node.Message, error] {
	return relay(ctx, s, func(ctx context.Context, n *node.Node) iter.Seq2[node.Message, error] { return n.Read(ctx, q) })
}

func (s *source) Pages(ctx context.Context, q node.PageQuery) iter.Seq2[proof.Page, error] {
	pages := relay(ctx, s, func(ctx context.Context, n *node.Node) iter.Seq2[proof.Page, error] { return n.Pages(ctx, q) })
	return func(yield func(proof.Page, error) bool) {
		d, previous := s.draw(), proof.Page{}
		for page, err := range pages {
			shown := page
			if err == nil && s.lies && d.chance(0.5) {
				shown = falsify(d, page, previous)
			}
			if previous = page; !yield(shown, err) {
				return
			}
		}
	}
}

func (s *source) Prove(ctx context.Context, sender peer.ID, seq uint64) (p *proof.Proof, err error) {
	err = s.call(ctx, func(ctx context.Context, n *node.Node) error {
		p, err = n.Prove(ctx, sender, seq)
		return err
	})
	if d := s.draw(); err == nil && s.lies && d.chance(0.5) {
		if page := falsify(d, proof.Page{Chain: p.Chain, Messages: []proof.Message{p.Message}, Statement: p.Statement}, proof.Page{}); len(page.Messages) > 0 {
			p = &proof.Proof{Message: page.Messages[0], Statement: page.Statement, Chain: page.Chain}
		}
	}
	return p, err
}

// falsify returns a page with one lie in it. It leaves the true page alone, since readers share it.
func falsify(d rng, page, previous proof.Page) proof.Page {
	page.Chain, page.Messages = slices.Clone(page.Chain), slices.Clone(page.Messages)
	lies := []func(){
		func() { page = proof.Page{Chain: page.Chain, Start: page.Start} }, // the next page then leaves a gap
		func() { page.Messages, page.Statement = previous.Messages, previous.Statement },
		func() { page.Statement = withoutASignature(page.Statement) },
	}
	if len(page.Chain) > 1 {
		i := 1 + d.IntN(len(page.Chain)-1)
		lies = append(lies,
			func() { page.Chain[i].Succession = withoutASignature(page.Chain[i].Succession) },
			func() { page.Chain = slices.Delete(page.Chain, i-1, i) })
	}
	if len(page.Messages) > 0 {
		i := d.IntN(len(page.Messages))
		m := &page.Messages[i]
		lies = append(lies,
			func() { m.Data = []byte("forged") },
			func() { m.Topic += "x" },
			func() { m.Seq++ },
			func() { page.Messages = slices.Delete(page.Messages, i, i+1) },
			func() { page.Messages = append(page.Messages, *m) })
	}
	oneOf(d, lies...)()
	return page
}

func withoutASignature(note string) string {
	return note[:strings.LastIndex(strings.TrimSuffix(note, "\n"), "\n")+1]
}
