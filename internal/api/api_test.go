package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func serve(t *testing.T, n *node.Node, dir string) (*Server, *Client) {
	t.Helper()
	s, err := Serve(n, dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s, NewClient(dir)
}

// stuckNode returns a node that accepts nothing, because it has met no peer.
func stuckNode(t *testing.T) (*node.Node, string) {
	dir := must(home.Testnet(t.TempDir(), 4, 0))[0]
	n := must(node.Open(t.Context(), dir))
	t.Cleanup(func() { n.Close() })
	return n, dir
}

func TestPublishAndRead(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	_, c := serve(t, g.Node(0), g.Home(0))
	for m, err := range c.Messages(ctx, Query{}) {
		t.Fatalf("an empty history gave %v, %v", m, err)
	}

	sent := [][]byte{bytes.Repeat([]byte{0xfe}, node.MaxMessageSize), {}, []byte("a\nb"), []byte("last")}
	var batch Batch
	for _, m := range sent[1:] {
		batch.Add(m)
	}
	if seq, first := must(c.Publish(ctx, sent[0])), must(c.PublishBatch(ctx, &batch)); seq != 1 || first != 2 {
		t.Fatalf("the seqs are %d and %d", seq, first)
	}
	if err := c.AwaitDelivery(ctx, 4); err != nil {
		t.Fatal(err)
	}
	for _, from := range []uint64{0, 3, 5} {
		next := max(from, 1)
		for m, err := range c.Messages(ctx, Query{From: from}) {
			if err != nil || m.Index != next || m.Seq != next || m.Name != "node1" || m.Sender != g.Node(0).ID() || !bytes.Equal(m.Data, sent[next-1]) {
				t.Fatalf("from %d: message %d is index %d from %s, %v", from, next, m.Index, m.Name, err)
			}
			next++
		}
		if next != 5 {
			t.Errorf("from %d: the history ended before %d", from, next)
		}
	}
	if status := must(c.Status(ctx)); !status.Ready || status.Delivered != 4 {
		t.Errorf("status is %+v", status)
	}
}

func TestPrunedHistory(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1, node.WithRetain(node.MinRetain))
	_, c := serve(t, g.Node(0), g.Home(0))
	for must(c.Status(ctx)).Oldest <= 1 {
		must(c.Publish(ctx, make([]byte, node.MinRetain/2)))
		time.Sleep(20 * time.Millisecond)
	}
	for _, follow := range []bool{false, true} {
		next, stop := iter.Pull2(c.Messages(ctx, Query{From: 1, Follow: follow}))
		if _, err, _ := next(); !errors.Is(err, node.ErrPruned) {
			t.Errorf("follow=%t: reading a pruned index gave %v", follow, err)
		}
		stop()
	}
}

func TestBadRequests(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	_, c := serve(t, g.Node(0), g.Home(0))
	const end = " HTTP/1.1\r\nHost: x\r\n"
	overLimit := fmt.Sprintf("%x\r\n%s", 2*node.MaxMessageSize, make([]byte, node.MaxMessageSize+1))
	for _, r := range []struct{ request, code, says string }{
		// These two bodies never end, so only an early refusal can answer them.
		{"POST /v1/messages" + end + "Content-Length: 4194305\r\n\r\n", "too_large", "4194304 bytes"},
		{"POST /v1/messages" + end + "Transfer-Encoding: chunked\r\n\r\n" + overLimit, "too_large", "4194304 bytes"},
		{"POST /v1/messages?timeout=1ms" + end + "Content-Length: 9\r\n\r\nhalf", "timeout", ""},
		{"POST /v1/messages?timeout=5" + end + "\r\n", "bad_request", "a duration"},
		{"POST /v1/batches" + end + "\r\n", "bad_request", "at least one"},
		{"POST /v1/batches" + end + "Content-Length: 10\r\n\r\n\x00\x00\x00\x01a\x00\x00\x00\x02b", "bad_request", "message 2"},
		{"GET /v1/messages?from=-1" + end + "\r\n", "bad_request", `from is "-1"`},
		{"GET /v1/messages?form=1" + end + "\r\n", "bad_request", `unknown parameter "form"`},
		{"GET /v1/messages?follow=maybe" + end + "\r\n", "bad_request", "true or false"},
		{"GET /v1/delivery" + end + "\r\n", "bad_request", "seq"},
		{"DELETE /v1/messages" + end + "\r\n", "method_not_allowed", "GET, POST"},
		{"GET /v2/status" + end + "\r\n", "not_found", "/v1/status"},
	} {
		conn := must(c.connect(ctx))
		stop := context.AfterFunc(ctx, func() { conn.Close() })
		must(io.WriteString(conn, r.request))
		_, _, err := readResponse(conn)
		if f, ok := errors.AsType[*failure](err); !ok || f.Code != r.code || !strings.Contains(f.Message, r.says) {
			t.Errorf("%.60q gave %#v, want %s: %s", r.request, err, r.code, r.says)
		}
		stop()
		conn.Close()
	}
	if seq := must(c.Publish(ctx, nil)); seq != 1 {
		t.Errorf("the refused requests published %d messages", seq-1)
	}
}

func TestPublisherThatGivesUpLearnsTheOutcome(t *testing.T) {
	n, dir := stuckNode(t)
	_, c := serve(t, n, dir)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := c.Publish(ctx, []byte("x")); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("got %v, want a plain timeout", err)
	}
}

func TestLostAnswerIsAnUnknownOutcome(t *testing.T) {
	dir := t.TempDir()
	l := must(listen(dir))
	defer l.Close()
	go func() { // a node that dies with the whole request in hand
		conn := must(l.Accept())
		defer conn.Close()
		for b := []byte{0}; b[0] != '!'; {
			must(conn.Read(b))
		}
	}()
	if _, err := NewClient(dir).Publish(testContext(t), []byte("!")); !errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("got %v", err)
	}
}

func TestFollowerResumesAcrossRestarts(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	s, c := serve(t, g.Node(0), g.Home(0))
	must(c.Publish(ctx, []byte("old")))
	g.Await(0, 1)

	// Each time, the node delivers a message while the follower cannot be connected.
	restart := func(text string) {
		s.Close()
		g.Stop(0)
		n := g.Start(0)
		if err := n.AwaitDelivery(ctx, must(n.Publish(ctx, []byte(text)))); err != nil {
			t.Fatal(err)
		}
	}
	var events []string
	query := Query{From: node.Live, Follow: true, OnLink: func(up bool) {
		if events = append(events, fmt.Sprint(up)); len(events) == 1 {
			restart("first") // before the follower has seen any index
		} else if !up {
			s, _ = serve(t, g.Node(0), g.Home(0))
		}
	}}
	for m, err := range c.Messages(ctx, query) {
		if err != nil {
			t.Fatal(err)
		}
		if events = append(events, string(m.Data)); m.Index == 3 {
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
	s, c := serve(t, g.Node(0), dir)
	query := Query{Follow: true, OnLink: func(up bool) {
		if up {
			s.Close()
			serve(t, g.Node(1), dir)
		}
	}}
	for _, err := range c.Messages(testContext(t), query) {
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
	s, c := serve(t, g.Node(0), g.Home(0))
	publish := func(count int) {
		for range count {
			if err := c.AwaitDelivery(ctx, must(c.Publish(ctx, make([]byte, 1<<20)))); err != nil {
				t.Fatal(err)
			}
		}
	}
	publish(8)
	next, stop := iter.Pull2(c.Messages(ctx, Query{}))
	defer stop()
	_, err, more := next()
	publish(2)
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	for err == nil && more {
		_, err, more = next()
	}
	if !errors.Is(err, ErrNotRunning) {
		t.Errorf("a history that was cut short ended with %v", err)
	}
}

func TestSocket(t *testing.T) {
	n, _ := stuckNode(t)
	for name, folder := range map[string]string{"short": "h", "long": strings.Repeat("h", 200), "at sign": "@h"} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			ctx, c, path := testContext(t), NewClient(folder), filepath.Join(folder, home.SocketFile)
			wantNotRunning := func(when string) {
				if err := c.Ping(ctx); !errors.Is(err, ErrNotRunning) {
					t.Errorf("%s: got %v", when, err)
				}
			}
			wantNotRunning("no home")
			if err := os.Mkdir(folder, 0o777); err != nil {
				t.Fatal(err)
			}
			must(listen(folder)).UnixListener.Close() // leaves the file, as a kill does
			wantNotRunning("stale socket")

			s, _ := serve(t, n, folder)
			if mode := must(os.Stat(path)).Mode(); mode.Perm() != 0o600 && runtime.GOOS != "windows" {
				t.Errorf("the socket's mode is %v", mode)
			}
			if _, err := Serve(n, folder); err == nil {
				t.Error("a second server took over a live socket")
			}
			must(c.Status(ctx))
			s.Close()
			if err := home.CreateFile(path, []byte("mine"), 0o600); err != nil {
				t.Fatalf("the socket outlived its server: %v", err)
			}
			if _, err := Serve(n, folder); err == nil || string(must(os.ReadFile(path))) != "mine" {
				t.Errorf("a file in the socket's place gave %v", err)
			}
		})
	}
}
