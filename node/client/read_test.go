package client

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// The history is larger than the socket's buffers, so the server is stuck in a
// write when it is closed.
func TestStalledReaderHoldsUpNobodyAndIsToldOfTheCut(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	s, c := serve(t, g.Node(0))
	large := []string{"=" + strings.Repeat("x", 1<<20)}
	say(t, c, slices.Repeat(large, 8)...)
	next, stop := iter.Pull2(c.Read(ctx, node.Query{}))
	defer stop()
	_, err, more := next()
	say(t, c, slices.Repeat(large, 2)...)
	must(0, s.Close())
	for err == nil && more {
		_, err, more = next()
	}
	if !errors.Is(err, ErrNotRunning) {
		t.Errorf("a history that was cut short ended with %v", err)
	}
}

// A load balancer sends each request to the next member, and cuts each answer short at some byte.
func TestCursorFollowerMovesAmongMembers(t *testing.T) {
	t.Parallel()
	const members, rounds = 3, 20
	ctx, g, other := testContext(t), nodetest.New(t, members), nodetest.New(t, 1)
	serve(t, other.Node(0))
	for i := range members {
		serve(t, g.Node(i))
	}
	var turns atomic.Int64
	var astray atomic.Bool
	c, _ := fakeNode(t, func(w http.ResponseWriter, r *http.Request) {
		turn := turns.Add(1)
		dir := g.Home(int(turn % members))
		if astray.Load() && turn > 1 {
			dir = other.Home(0)
		}
		relay(w, r, dir, 300+turn*37%200)
	})
	for range rounds { // at once, so that the members' orders differ
		for i := range members {
			for _, topic := range []string{"wanted", "other"} {
				must(g.Node(i).PublishAsyncWith(ctx, node.Envelope{Topic: topic}, nil))
			}
		}
	}
	had, count := node.Cursor{}, 0
	for m, err := range c.Read(ctx, node.Query{After: node.Cursor{}, Topics: []string{"wanted"}, Follow: true}) {
		nextOdd := (had[m.Sender] + 1) | 1
		if err != nil || m.Seq != nextOdd || m.Topic != "wanted" || m.Time.IsZero() {
			t.Fatalf("after %v came %+v, %v", had, m, err)
		}
		had.Advance(m)
		if count++; count == members*rounds {
			break
		}
	}
	if count != members*rounds || turns.Load() < members {
		t.Errorf("it got %d messages in %d turns", count, turns.Load())
	}

	if _, err := collect(c.Read(ctx, node.Query{Follow: true})); !strings.Contains(fmt.Sprint(err), "another node") || !strings.Contains(err.Error(), "after the cursor") {
		t.Errorf("a follower by index got %v", err)
	}
	turns.Store(0)
	astray.Store(true)
	if _, err := collect(c.Read(ctx, node.Query{After: node.Cursor{}, Follow: true})); !strings.Contains(fmt.Sprint(err), "another group") {
		t.Errorf("a follower led to another group got %v", err)
	}
}

func TestFilteredFollowerResumesAfterPruning(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1, node.WithRetain(node.MinRetain))
	ctx, n := testContext(t), g.Node(0)
	for _, q := range []node.Query{{From: node.Live}, {After: node.Cursor{n.ID(): 0}}} {
		s, c := serve(t, n)
		if q.After != nil {
			q.After[n.ID()] = n.Delivered()
		}
		start, restarted := n.Delivered()+1, false
		q.Topics, q.Follow = []string{"rare"}, true
		q.Checkpoint = func(p node.Place) error {
			switch {
			case restarted || p.Next <= n.Delivered():
			case n.Status().Oldest <= start:
				say(t, n, "bulk="+strings.Repeat("x", node.MinRetain/4))
			default:
				s.Close()
				say(t, n, "rare=at last")
				s, _ = serve(t, n)
				restarted = true
			}
			return nil
		}
		if got := texts(c.ReadChunks(ctx, q, ReadOptions{Limit: 1})); got != "at last " {
			t.Fatalf("got %.20q", got)
		}
		s.Close()
	}
}

func TestACursorFollowerAsksAgainAfterALeaver(t *testing.T) {
	for leavers, want := range map[int]error{leaverTries - 1: nil, leaverTries: node.ErrLeft} {
		var asked atomic.Int64
		c, _ := fakeNode(t, func(w http.ResponseWriter, _ *http.Request) {
			if asked.Add(1) <= int64(leavers) {
				writeError(w, node.ErrLeft)
				return
			}
			w.Header().Set(api.HeaderGroup, "group")
			_, _ = io.WriteString(w, msgstream.Binary2().End)
		})
		if _, err := collect(c.Read(testContext(t), node.Query{After: node.Cursor{}, Follow: true})); !errors.Is(err, want) {
			t.Errorf("after %d members that had left, it got %v", leavers, err)
		}
	}
}
