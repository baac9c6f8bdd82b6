package client

import (
	"errors"
	"fmt"
	"io"
	"iter"
	stdlog "log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
)

func TestFollowerResumesAcrossRestarts(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	s, c := serve(t, g.Node(0))
	say(t, c, "=old")

	// Each time, the node delivers a message while the follower cannot be connected.
	restart := func(text string) {
		s.Close()
		g.Stop(0)
		say(t, g.Start(0), "="+text)
	}
	var events []string
	opts := ReadOptions{OnLink: func(up bool) {
		if events = append(events, fmt.Sprint(up)); len(events) == 1 {
			restart("first") // before the follower has seen any index
		} else if !up {
			s, _ = serve(t, g.Node(0))
		}
	}}
	for chunk, err := range c.ReadChunks(ctx, node.Query{From: node.Live, Follow: true}, opts) {
		if events = append(events, string(must(chunk, err)[0].Data)); chunk[0].Index == 3 {
			break
		}
		restart("second")
	}
	if got := strings.Join(events, " "); got != "true false true first false true second" {
		t.Errorf("the follower saw: %s", got)
	}
}

func TestFollowerRefusesAnotherNode(t *testing.T) {
	g, dir := nodetest.New(t, 2), t.TempDir()
	must(node.Init(dir, "empty"))
	lock := must(node.LockHome(dir))
	defer lock.Close()
	s := must(server.Listen(lock))
	s.SetNode(g.Node(0))
	defer func() { s.Close() }()
	opts := ReadOptions{OnLink: func(up bool) {
		if up {
			s.Close()
			s = must(server.Listen(lock))
			s.SetNode(g.Node(1))
		}
	}}
	for _, err := range New(dir).ReadChunks(testContext(t), node.Query{Follow: true}, opts) {
		if err != nil && strings.Contains(err.Error(), "another node") {
			return
		}
	}
	t.Error("the follower went on with another node's indexes")
}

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

// A balancer takes the members in turn, and cuts each answer short at some byte.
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
	c, _ := standIn(t, func(w http.ResponseWriter, r *http.Request) {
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

func TestASharedTokenLetsAFollowerMove(t *testing.T) {
	t.Parallel()
	ctx, g := testContext(t), nodetest.New(t, 2)
	secret := must(home.AddToken(ctx, g.Home(0), "shared", home.Read))
	must(home.AddToken(ctx, g.Home(1), "own", home.Read))
	file := func(i int) string { return filepath.Join(g.Home(i), home.TokensFile) }
	const heading = "[[tokens]]"
	_, entry, _ := strings.Cut(string(must(os.ReadFile(file(0)))), heading)
	must(0, home.WriteFile(file(1), append(must(os.ReadFile(file(1))), heading+entry...), 0o600))

	var servers [2]*server.Server
	var backends [2]*httputil.ReverseProxy
	for i := range servers {
		servers[i], _ = serve(t, g.Node(i), server.WithNetwork(server.Network{Addr: "127.0.0.1:0"}))
		backends[i] = httputil.NewSingleHostReverseProxy(must(url.Parse(servers[i].URL())))
		backends[i].ErrorLog = stdlog.New(io.Discard, "", 0)
	}
	var chosen atomic.Int64
	balancer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { backends[chosen.Load()].ServeHTTP(w, r) }))
	defer balancer.Close()

	say(t, g.Node(1), "=one")
	var got []string
	for chunk, err := range must(NewRemote(balancer.URL, secret)).ReadChunks(ctx, node.Query{After: node.Cursor{}, Follow: true}, ReadOptions{Limit: 2}) {
		if got = append(got, string(must(chunk, err)[0].Data)); chosen.Swap(1) == 0 {
			servers[0].Close()
			say(t, g.Node(1), "=two")
		}
	}
	if strings.Join(got, " ") != "one two" {
		t.Errorf("it got %q", got)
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
		c, _ := standIn(t, func(w http.ResponseWriter, _ *http.Request) {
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
