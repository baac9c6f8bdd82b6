package node_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

var errSourceDown = errors.New("nothing answers at 10.0.0.5")

// A scriptedSource serves a made-up group, and lies as a test tells it to. Each of its pages adds one message.
type scriptedSource struct {
	pruned    int               // how many of the first messages it lacks
	forgotten int               // how many of the first epochs a stream's first page lacks
	overlap   int               // how many messages of the page before each page repeats
	alter     func(*proof.Page) // runs on each page that has a statement
	prove     func(index int) int
	careless  bool  // it ignores the topics that it is asked for
	boastful  bool  // it says that it has pruned nothing, and then sends no message
	silent    bool  // it never answers a request for a proof, or for the pages of a topic
	refusal   error // its answer to those requests

	down     atomic.Bool
	requests atomic.Int64 // for pages and proofs

	mu    sync.Mutex
	group *notary.Group
	grown chan struct{}
}

// newScriptedSource returns a source in whose group ann and bob have taken turns, on the topics odd and even.
func newScriptedSource(messages int) *scriptedSource {
	s := &scriptedSource{group: notary.New("test", "ann", "bob", "cy", "di"), grown: make(chan struct{})}
	s.publish(messages)
	return s
}

func (s *scriptedSource) String() string { return "https://10.0.0.5" }

func (s *scriptedSource) edit(change func(*notary.Group)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.group = s.group.Clone()
	change(s.group)
	close(s.grown)
	s.grown = make(chan struct{})
}

func (s *scriptedSource) publish(count int) {
	s.edit(func(g *notary.Group) {
		for range count {
			turn := len(g.Messages) % 2
			g.Publish([]string{"ann", "bob"}[turn], []string{"odd", "even"}[turn], fmt.Sprint(len(g.Messages)+1))
		}
	})
}

func (s *scriptedSource) state() (*notary.Group, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.group, s.grown
}

func (s *scriptedSource) trust(epoch int) proof.Trust {
	g, _ := s.state()
	return proof.TrustID(g.Chain[epoch].ID())
}

func (s *scriptedSource) Read(_ context.Context, q node.Query) iter.Seq2[node.Message, error] {
	return func(yield func(node.Message, error) bool) {
		g, _ := s.state()
		start, err := s.pruned, errSourceDown
		if q.From == node.Live {
			start = len(g.Messages)
		} else if s.boastful {
			start = 0
		}
		if !s.down.Load() {
			err = q.Checkpoint(node.Place{Next: uint64(start) + 1, Cursor: g.Seqs(start)})
		}
		yield(node.Message{}, err)
	}
}

func (s *scriptedSource) Pages(ctx context.Context, q node.PageQuery) iter.Seq2[proof.Page, error] {
	return func(yield func(proof.Page, error) bool) {
		s.requests.Add(1)
		if len(q.Topics) > 0 && (s.silent || s.refusal != nil) {
			yield(proof.Page{}, s.refuse(ctx))
			return
		}
		if s.careless {
			q.Topics = nil
		}
		for next := 0; !s.down.Load(); {
			g, grown := s.state()
			if !yield(proof.Page{Chain: g.Chain[s.forgotten:]}, nil) {
				return
			}
			for ; next < len(g.Messages) && !s.boastful; next++ {
				if m := g.Messages[next]; m.Seq <= q.After[m.Sender] {
					continue
				}
				if next < s.pruned {
					yield(proof.Page{}, node.ErrPruned)
					return
				}
				page := g.Page(max(next-s.overlap, 0), next+1, q.Topics...)
				if s.alter != nil {
					s.alter(&page)
				}
				if !yield(page, nil) {
					return
				}
			}
			if !q.Follow {
				return
			}
			select {
			case <-grown:
			case <-ctx.Done():
				return
			}
		}
		yield(proof.Page{}, errSourceDown)
	}
}

func (s *scriptedSource) refuse(ctx context.Context) error {
	if s.silent {
		<-ctx.Done()
	}
	return cmp.Or(s.refusal, ctx.Err())
}

func (s *scriptedSource) Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	s.requests.Add(1)
	g, _ := s.state()
	index := 1 + slices.IndexFunc(g.Messages, func(m proof.Message) bool { return m.Sender == sender && m.Seq == seq })
	switch {
	case s.down.Load():
		return nil, errSourceDown
	case s.silent || s.refusal != nil:
		return nil, s.refuse(ctx)
	case index == 0:
		return nil, node.ErrNotDelivered
	case s.prove != nil:
		index = s.prove(index)
	}
	p := g.Proof(index)
	if page := (proof.Page{Messages: []proof.Message{p.Message}}); s.alter != nil {
		s.alter(&page)
		p.Message = page.Messages[0]
	}
	return p, nil
}

func (s *scriptedSource) goDown() {
	s.down.Store(true)
	s.publish(0) // wakes its streams
}

func forgeFrom(text string) func(*proof.Page) {
	return func(p *proof.Page) {
		if len(p.Messages) > 0 && string(p.Messages[0].Data) >= text {
			p.Messages[0].Data = []byte("forged")
		}
	}
}

func openReplica(t *testing.T, dir string, trust proof.Trust, sources ...node.Source) *node.Replica {
	t.Helper()
	r, err := node.OpenReplica(testgroup.Context(t), dir, trust, sources)
	noError(t, err)
	t.Cleanup(func() { _ = r.Close() }) // a test that cares closes it first
	return r
}

func awaitCopied(t *testing.T, r *node.Replica, index uint64) {
	t.Helper()
	testgroup.Until(t, fmt.Sprint("the replica has message ", index), func() bool { return r.Delivered() >= index || r.Err() != nil })
	noError(t, r.Err())
}

// verifiedAt returns what a verifier that trusts the given epoch shows of a replica's pages, until it has count
// messages or the pages end. It fails if a statement covers other topics than those of q.
func verifiedAt(ctx context.Context, r *node.Replica, trust proof.Trust, q node.Query, count int) (texts []string, err error) {
	v, err := proof.NewVerifier(trust, proof.Query{After: q.After, BelieveStart: true, Topics: q.Topics})
	if err != nil {
		return nil, err
	}
	for page, err := range r.Pages(ctx, node.PageQuery{Query: q, Filtered: true, Trust: trust}) {
		if err != nil {
			return texts, err
		}
		if s, err := signed.ParseMessages(signed.TextOf(page.Statement)); err == nil && !slices.Equal(s.Topics, q.Topics) {
			return texts, fmt.Errorf("got a page for the topics %q", s.Topics)
		}
		shown, err := v.Verify(page)
		if err != nil {
			return texts, err
		}
		for _, m := range shown {
			texts = append(texts, string(m.Data))
		}
		if len(texts) == count {
			break
		}
	}
	return texts, nil
}

func requireVerified(t *testing.T, r *node.Replica, trust proof.Trust, q node.Query, want string) {
	t.Helper()
	if got, err := verifiedAt(testgroup.Context(t), r, trust, q, -1); fmt.Sprint(got) != want || err != nil {
		t.Errorf("the pages for %+v showed %v and ended with %v; want %s", q, got, err, want)
	}
}

func requireRead(t *testing.T, messages iter.Seq2[node.Message, error], want string) {
	t.Helper()
	if got, err := testgroup.Collect(messages); fmt.Sprint(textsOf(got)) != want || err != nil {
		t.Errorf("read %v, which ended with %v; want %s", textsOf(got), err, want)
	}
}
