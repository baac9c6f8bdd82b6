//go:build unix

package server

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/simnet"
	"github.com/bcrb-net/bcrb/node"
)

// shippedLimits holds the default limits as they are before any init function of the tests changes them.
var shippedLimits = defaultLimits()

// inVirtualTime runs test on a testServer that has the default limits, and a real node on a simulated
// network. The testServer's owner is nil, because that client needs a real socket.
func inVirtualTime(t *testing.T, test func(*testing.T, *testServer)) {
	for _, name := range []string{"plain", "TLS"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				machine := new(simnet.Network).Add()
				n := must(node.Open(t.Context(), must(home.Testnet(t.TempDir(), 1, 0))[0], node.WithListenAddrs(machine.TCP())))
				defer n.Close()
				s := unstartedServer(t, n)
				s.limits, s.config.PlainHTTP = shippedLimits, true
				if name == "TLS" {
					s.config.CertFile, s.config.KeyFile = s.certify(t.TempDir(), 1)
				}
				socket, dial, err := machine.Listen(1)
				s.server, s.dialSocket = serveOn(must(socket, err), maxConnections, s.dir), dial
				defer s.server.Close()
				s.server.setNode(n)
				s.listen = func(string, time.Duration) (listener net.Listener, err error) {
					listener, s.dialNetwork, err = machine.Listen(2)
					return listener, err
				}
				test(t, s.start())
			})
		})
	}
}

// takes checks that wait lasts as long as want. It allows a second either way, for the pause that the server
// makes before it closes a connection.
func takes(t *testing.T, want time.Duration, wait func()) {
	t.Helper()
	began := time.Now()
	if wait(); (time.Since(began) - want).Abs() > time.Second {
		t.Errorf("it took %v, want %v", time.Since(began), want)
	}
}

func TestSilenceBeforeAuthenticationIsBounded(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, s *testServer) {
		stream := s.follow(s.secret)
		takes(t, s.limits.request, s.dialRaw().isClosed)
		for _, v := range []*testConn{
			s.dialRaw().say("\x16\x03\x01"), // the start of a handshake
			s.dial().say("GET /v1/status HTTP/1.1\r\nHost"),
			s.ask("", "POST /v1/messages", "Content-Length: 9"),
			s.ask("", "POST /v1/messages", "Content-Length: 9", "Expect: a miracle"),
		} {
			v.isClosed()
		}
		s.carries(stream) // the stream is older than those connections, and must still be open
	})
}

func TestSilenceAfterAuthenticationIsBounded(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, s *testServer) {
		takes(t, s.limits.body, func() {
			s.ask(s.secret, "POST /v1/messages", "Content-Length: 9").say("half").isRefused("dropped", "not whole after")
		})
		takes(t, s.limits.idle, s.ask(s.secret, "GET /v1/status").isClosed)
		if published := s.node.Status().Published; published != 0 {
			t.Errorf("%d messages were published", published)
		}
	})
}

func TestDiscardingIsBounded(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, s *testServer) {
		// keepSending sends a body that the server has refused, and returns once the server has closed the
		// connection. The simulated network has no half-close.
		keepSending := func(piece int, pause time.Duration) {
			v := s.ask("", "POST /v1/messages", "Content-Length: 1000000000000")
			v.gets(401)
			closed := make(chan struct{})
			go func() { _, _ = io.Copy(io.Discard, v.raw); close(closed) }() // an error is an end too
			for sent, data := 0, make([]byte, piece); sent < 2*s.limits.discard.Bytes; sent += piece {
				must(v.raw.Write(data))
				select {
				case <-closed:
					return
				case <-time.After(pause):
				}
			}
			t.Error("a stranger could send twice the limit")
		}
		keepSending(1<<20, time.Millisecond)
		takes(t, s.limits.discard.Time, func() { keepSending(1, time.Second) })
		takes(t, s.limits.discard.Silence, func() { keepSending(1, time.Hour) })
	})
}

func TestRequestsWaitForTheHomeToOpen(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, s *testServer) {
		s.server.setState(new(nodeState))
		publisher := s.post(2, "hi")
		takes(t, openingTimeout, func() { s.get("/v1/status").isRefused("starting", "opening its home") })
		s.server.setNode(s.node)
		publisher.gets(200)
	})
}

func TestSilentStreamsAreKeptAlive(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, s *testServer) {
		const checkpoint = `{"cursor":"","next":1}` + "\n"
		for query, want := range map[string]string{
			"format=sse&from=9":     ":\n\n:\n\n",
			"format=binary2&from=9": "K\x00\x00\x00\x00K\x00\x00\x00\x00",
			"checkpoints=true":      checkpoint + checkpoint + checkpoint,
		} {
			got := make([]byte, len(want))
			takes(t, 2*keepAliveInterval, func() { must(io.ReadFull(s.ask(s.secret, "GET /v1/messages?follow=true&"+query).gets(200).body, got)) })
			if string(got) != want {
				t.Errorf("%s gave %q", query, got)
			}
		}
	})
}
