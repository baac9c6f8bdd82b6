//go:build unix

package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// post sends the header of a publish on the socket, and the start of its body, or all of it.
func (s *testServer) post(length int, body string) *testConn {
	return s.atSocket().ask("", "POST /v1/messages", fmt.Sprint("Content-Length: ", length)).say(body)
}

func (s *testServer) get(target string) *testConn { return s.atSocket().ask("", "GET "+target) }

// reopen replaces the test's server with one that allows that many connections. Until begin is called, new
// connections wait in the kernel's backlog.
func (s *testServer) reopen(connections int) (begin func()) {
	must(0, s.server.Close())
	socket := must(listen(s.dir))
	return func() {
		s.server = serveOn(socket, connections, s.dir)
		s.t.Cleanup(func() { s.server.Close() })
		s.server.setNode(s.node)
	}
}

func (m *memoryBudget) used() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bodyBudget - m.free
}

func TestIdleUploadsHoldNoMemoryAndMayFinish(t *testing.T) {
	s := readyServer(t)
	var streamed *testConn
	for range 20 {
		s.post(node.MaxMessageSize, "a start")
		streamed = s.atSocket().ask("", "POST /v1/messages", "Transfer-Encoding: chunked").say("1\r\na\r\n")
	}
	must(s.owner.Publish(testContext(t), make([]byte, node.MaxMessageSize)))
	await(t, "all memory is free", func() bool { return s.server.bodies.used() == 0 })
	if text := streamed.say("0\r\n\r\n").gets(200).rest(); text != `{"seq":2}`+"\n" {
		t.Errorf("the slow upload got %s", text)
	}
}

func TestStalledUploadsGiveWayWithinTheBudget(t *testing.T) {
	t.Parallel()
	ctx, s, body := testContext(t), readyServer(t), strings.Repeat("x", node.MaxMessageSize)
	var stalled []*testConn
	for range bodyBudget/len(body) + 3 {
		stalled = append(stalled, s.post(len(body), body[1:]))
		if used := s.server.bodies.used(); used > bodyBudget+len(body) {
			t.Fatalf("bodies hold %d bytes", used)
		}
	}
	if small, large := must(s.owner.Publish(ctx, nil)), must(s.owner.Publish(ctx, []byte(body))); small != 1 || large != 2 {
		t.Errorf("the seqs are %d and %d", small, large)
	}
	stalled[0].isRefused("dropped", "came slowly")
}

// Two uploads together need more than the budget, and each has already reserved a part of what it needs.
func TestLargeUploadsDoNotWaitForEachOther(t *testing.T) {
	m := newMemoryBudget(100)
	a, b := &upload{budget: m}, &upload{budget: m}
	grows := func(u *upload) bool { _, ok := u.tryReserve(50); u.filling = time.Time{}; return ok }
	if got := []bool{grows(a), grows(b), grows(a), grows(a), grows(b)}; !slices.Equal(got, []bool{true, true, true, true, false}) {
		t.Fatalf("exactly one upload should go past the budget, but they grew so: %v", got)
	}
	a.release()
	for range 2 {
		if !grows(b) {
			t.Error("the other did not get its turn")
		}
	}
}

// Whole requests wait in the kernel, as they do when the node is frozen, and their clients give up meanwhile.
func TestRequestOfAClientThatHasGoneIsNotPublished(t *testing.T) {
	s := readyServer(t)
	thaw := s.reopen(maxConnections)
	for range 100 {
		s.post(4, "gone").Close()
	}
	thaw()
	must(s.owner.Publish(testContext(t), nil))
	must(0, s.server.Close())
	if published := s.node.Status().Published; published != 1 {
		t.Errorf("%d abandoned requests were published", published-1)
	}
}

func TestIdleConnectionsAreDroppedAndToldWhy(t *testing.T) {
	const limit = 16
	for name, hoard := range map[string]func(*testServer) *testConn{
		"silent":        (*testServer).atSocket,
		"half a header": func(s *testServer) *testConn { return s.atSocket().say("GET /v1/sta") },
		"half a body":   func(s *testServer) *testConn { return s.post(9, "half") },
		"endless wait":  func(s *testServer) *testConn { return s.get("/v1/delivery?seq=99") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := readyServer(t)
			s.reopen(limit)()
			follower := s.get("/v1/messages?follow=true").gets(200)
			answered := make(chan *testConn, 3*limit)
			for range cap(answered) {
				v := hoard(s)
				go func() { _, _ = v.in.Peek(1); answered <- v }() // isRefused reports any read error
			}
			for range 2 * limit {
				(<-answered).isRefused("dropped", "limit of 16")
			}
			must(s.owner.Status(testContext(t)))
			s.carries(follower)
		})
	}
}

func TestReadersLeaveRoomForOthers(t *testing.T) {
	ctx, s := testContext(t), readyServer(t)
	s.reopen(8)()
	var last *testConn
	for range cap(s.server.readers) {
		last = s.get("/v1/messages?follow=true")
		last.gets(200)
	}
	s.get("/v1/messages").isRefused("busy", "limit of 4 readers")
	var publishers sync.WaitGroup
	for range 2 * cap(s.server.publishers) { // more than the semaphore admits at once
		publishers.Go(func() { must(s.owner.Publish(ctx, nil)) })
	}
	publishers.Wait()
	last.Close()
	await(t, "a seat is free", func() bool { return len(s.server.readers) < cap(s.server.readers) })
}

func TestFailureReachesEveryClient(t *testing.T) {
	t.Parallel()
	s := stuckServer(t)
	must(0, s.server.Close())
	standby := must(standBy(s.dir)) // unlike Serve, a Standby leaves a stop note
	s.server = standby.Server
	s.server.setNode(s.node)
	waiting, silent := []*testConn{s.post(2, "hi"), s.post(9, "half"), s.get("/v1/delivery?seq=1")}, s.atSocket()
	must(s.owner.Status(testContext(t))) // once this is answered, the connections above have been accepted

	const cause = "the disk is full"
	standby.Fail(errors.New(cause))
	for _, v := range append(waiting, s.get("/v1/status"), s.get("/v1/messages")) {
		if text := v.gets(503).rest(); !strings.Contains(text, `"code":"closed","cause":"`+cause) {
			t.Errorf("a client got %s", text)
		}
	}
	s.server.Close()
	silent.isRefused("closed", cause)
	if err := s.owner.Ping(t.Context()); !errors.Is(err, client.ErrNotRunning) || client.StopCause(err) != cause {
		t.Errorf("a later client got %v", err)
	}
}

func TestTimeoutsAndIndexesAreExplained(t *testing.T) {
	g := nodetest.New(t, 2)
	s := newTestServer(t, g.Node(0))
	s.say("=one")
	g.Stop(1)
	await(t, "the quorum is lost", func() bool { return !s.node.Status().Ready })
	must(s.node.Publish(testContext(t), nil))
	s.get("/v1/delivery?seq=2&timeout=1ms").isRefused("timeout", "within 1ms (no quorum: waiting for node2); it is accepted")
	s.get("/v1/delivery?seq=3&timeout=1ms").isRefused("timeout", "published only 2 messages")

	for from, warns := range map[string]bool{"1": false, "2": false, "new": false, "3": true} {
		header := s.get("/v1/messages?from=" + from).gets(200).header
		if header.Get(api.HeaderDelivered) != "1" || strings.Contains(header.Get(api.HeaderWarning), "past the end") != warns {
			t.Errorf("from=%s gave %v", from, header)
		}
	}
}
