//go:build unix

package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// send opens a connection and writes the start of a request, or all of it.
func send(t *testing.T, c *Client, format string, args ...any) net.Conn {
	t.Helper()
	conn := must(c.connect(t.Context()))
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	_, _ = fmt.Fprintf(conn, format, args...) // a refusal may cut it short
	return conn
}

const (
	get  = "GET %s HTTP/1.1\r\nHost: x\r\n\r\n"
	post = "POST /v1/messages HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s"
)

func wantRefusal(t *testing.T, conn net.Conn, code, says string) (cause string) {
	t.Helper()
	_, _, err := readResponse(conn)
	f, ok := errors.AsType[*failure](err)
	if !ok || f.Code != code || !strings.Contains(f.Message, says) {
		t.Fatalf("got %#v, want %s: %s", err, code, says)
	}
	return f.Cause
}

func listenLimited(t *testing.T, dir string, connections int) (*Server, *Client) {
	s := serveOn(must(listen(dir)), connections, new(stage))
	t.Cleanup(func() { s.Close() })
	return s, NewClient(dir)
}

func (m *room) used() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bodyBudget - m.free
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for ctx := testContext(t); !holds(); time.Sleep(5 * time.Millisecond) {
		if ctx.Err() != nil {
			t.Fatal("never happened: " + what)
		}
	}
}

func TestIdleUploadsHoldNoMemoryAndMayFinish(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	s, c := serve(t, g.Node(0), g.Home(0))
	var streamed net.Conn
	for range 20 {
		send(t, c, post, node.MaxMessageSize, "a start")
		streamed = send(t, c, "POST /v1/messages HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n")
	}
	must(c.Publish(ctx, make([]byte, node.MaxMessageSize)))
	await(t, "all memory is free", func() bool { return s.bodies.used() == 0 })
	must(io.WriteString(streamed, "0\r\n\r\n"))
	if answer := must(readJSON[receipt](streamed)); answer.Seq != 2 {
		t.Errorf("the slow upload got seq %d", answer.Seq)
	}
}

func TestStalledUploadsGiveWayWithinTheBudget(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	s, c := serve(t, g.Node(0), g.Home(0))
	body := make([]byte, node.MaxMessageSize)
	var stalled []net.Conn
	for range bodyBudget/len(body) + 3 {
		stalled = append(stalled, send(t, c, post, len(body), body[1:]))
		if used := s.bodies.used(); used > bodyBudget+len(body) {
			t.Fatalf("bodies hold %d bytes", used)
		}
	}
	if small, large := must(c.Publish(ctx, nil)), must(c.Publish(ctx, body)); small != 1 || large != 2 {
		t.Errorf("the seqs are %d and %d", small, large)
	}
	wantRefusal(t, stalled[0], "dropped", "came slowly")
}

// Together they want more than the budget, and each has part of what it needs.
func TestLargeUploadsDoNotWaitForEachOther(t *testing.T) {
	m := newRoom(100)
	a, b := &upload{room: m}, &upload{room: m}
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

func TestRequestOfAClientThatHasGoneIsNotPublished(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	// As when the node is frozen: whole requests wait in the kernel, and are given up.
	dir := t.TempDir()
	socket := must(listen(dir))
	for range 100 {
		send(t, NewClient(dir), post, 4, "gone").Close()
	}
	thawed := serveOn(socket, maxConnections, &stage{node: g.Node(0)})
	if seq := must(NewClient(dir).Publish(ctx, nil)); seq != 1 {
		t.Errorf("%d abandoned requests were published", seq-1)
	}
	if err := thawed.Close(); err != nil {
		t.Fatal(err)
	}
	if published := g.Node(0).Status().Published; published != 1 {
		t.Errorf("%d abandoned requests were published", published-1)
	}
}

func TestHoardersLoseTheirPlacesAndAreToldWhy(t *testing.T) {
	const limit = 16
	for name, request := range map[string]string{
		"silent":        "",
		"half a header": "GET /v1/sta",
		"half a body":   fmt.Sprintf(post, 9, "half"),
		"endless wait":  fmt.Sprintf(get, "/v1/delivery?seq=99"),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, g := testContext(t), nodetest.New(t, 1)
			s, c := listenLimited(t, g.Home(0), limit)
			s.SetNode(g.Node(0))
			_, follower, err := readResponse(send(t, c, get, "/v1/messages?follow=true"))
			if err != nil {
				t.Fatal(err)
			}
			refusals := make(chan error, 3*limit)
			for range cap(refusals) {
				conn := send(t, c, "%s", request)
				go func() { _, _, err := readResponse(conn); refusals <- err }()
			}
			for range 2 * limit {
				if err := <-refusals; !errors.Is(err, errDropped) || !strings.Contains(err.Error(), "limit of 16") {
					t.Fatalf("a hoarder was dropped with %v", err)
				}
			}
			must(c.Publish(ctx, []byte("real")))
			if line := make([]byte, 512); !bytes.Contains(line[:must(follower.Read(line))], []byte("real")) {
				t.Errorf("the follower read %q", line)
			}
		})
	}
}

func TestReadersLeaveRoomForOthers(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 1)
	s, c := listenLimited(t, g.Home(0), 8)
	s.SetNode(g.Node(0))
	var last net.Conn
	for range cap(s.readers) {
		last = send(t, c, get, "/v1/messages?follow=true")
		if _, _, err := readResponse(last); err != nil {
			t.Fatal(err)
		}
	}
	wantRefusal(t, send(t, c, get, "/v1/messages"), "busy", "limit of 4 readers")
	var publishers sync.WaitGroup
	for range 2 * cap(s.publishers) { // more than have seats
		publishers.Go(func() { must(c.Publish(ctx, nil)) })
	}
	publishers.Wait()
	last.Close()
	await(t, "a seat is free", func() bool { return len(s.readers) < cap(s.readers) })
}

func TestRequestsWaitForTheHomeToOpen(t *testing.T) {
	g := nodetest.New(t, 1)
	s, c := listenLimited(t, g.Home(0), maxConnections)
	publisher := send(t, c, post, 2, "hi")
	if _, err := c.Status(testContext(t)); !errors.Is(err, ErrStarting) {
		t.Errorf("status gave %v", err)
	}
	s.SetNode(g.Node(0))
	must(readJSON[receipt](publisher))
}

func TestFailureReachesEveryClient(t *testing.T) {
	n, dir := stuckNode(t)
	s, c := serve(t, n, dir)
	waiting := []net.Conn{send(t, c, post, 2, "hi"), send(t, c, post, 9, "half"), send(t, c, get, "/v1/delivery?seq=1")}
	silent := send(t, c, "")
	must(c.Status(testContext(t))) // so all those have been accepted

	const cause = "the disk is full"
	s.Fail(errors.New(cause))
	for _, conn := range append(waiting, send(t, c, get, "/v1/status"), send(t, c, get, "/v1/messages")) {
		if got := wantRefusal(t, conn, "closed", cause); got != cause {
			t.Errorf("the cause is %q", got)
		}
	}
	s.Close()
	wantRefusal(t, silent, "closed", cause)
	NewStopNote(dir).Close(errors.New(cause))
	if err := c.Ping(t.Context()); !errors.Is(err, ErrNotRunning) || StopCause(err) != cause {
		t.Errorf("a later client got %v", err)
	}
}

func TestTimeoutsAndIndexesAreExplained(t *testing.T) {
	ctx, g := testContext(t), nodetest.New(t, 2)
	_, c := serve(t, g.Node(0), g.Home(0))
	must(c.Publish(ctx, nil))
	g.Await(0, 1)
	g.Stop(1)
	await(t, "the quorum is lost", func() bool { return !must(c.Status(ctx)).Ready })
	must(c.Publish(ctx, nil))
	wantRefusal(t, send(t, c, get, "/v1/delivery?seq=2&timeout=1ms"), "timeout", "within 1ms (no quorum: waiting for node2); it is accepted")
	wantRefusal(t, send(t, c, get, "/v1/delivery?seq=3&timeout=1ms"), "timeout", "published only 2 messages")

	for from, warns := range map[string]bool{"1": false, "2": false, "new": false, "3": true} {
		header, _, err := readResponse(send(t, c, get, "/v1/messages?from="+from))
		if err != nil || header.Get(headerDelivered) != "1" || strings.Contains(header.Get(headerWarning), "past the end") != warns {
			t.Errorf("from=%s gave %v, %v", from, header, err)
		}
	}
}

func TestDeniedSocketIsReportedAsItselfUnlessLeftOver(t *testing.T) {
	dir := t.TempDir()
	var lock osfile.Locks
	if err := lock.File(filepath.Join(dir, "node.lock")); err != nil {
		t.Fatal(err)
	}
	defer must(listen(dir)).Close()
	path := filepath.Join(dir, home.SocketFile)
	if err := os.Chmod(path, 0); err != nil {
		t.Fatal(err)
	}
	_, err := dial(context.Background(), dir)
	if os.Geteuid() == 0 { // root is refused nothing
		err = fs.ErrPermission
	}
	if err := explainDial(dir, err); errors.Is(err, ErrNotRunning) || !strings.Contains(err.Error(), path+" has mode 0000") {
		t.Errorf("got %v", err)
	}
	if err := lock.Close(); err != nil {
		t.Fatal(err)
	}
	if err := explainDial(dir, err); !errors.Is(err, ErrNotRunning) {
		t.Errorf("with no node in the home, got %v", err)
	}
}
