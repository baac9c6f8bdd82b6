//go:build unix

package server

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

// This test only listens on these addresses. Nothing connects to them.
func TestPlainHTTPOffLoopbackMustBeAllowed(t *testing.T) {
	s := readyServer(t)
	for _, c := range []struct {
		addr              string
		tls, leave, bound bool
	}{
		{addr: "0.0.0.0:0"}, {addr: ":0"},
		{addr: "0.0.0.0:0", leave: true, bound: true}, {addr: "0.0.0.0:0", tls: true, bound: true},
		{addr: "127.0.0.1:0", bound: true}, {addr: "localhost:0", bound: true},
	} {
		s.config.Addr, s.config.PlainHTTP = c.addr, c.leave
		listener, url, err := bind(s.config, c.tls, time.Minute, s.listen)
		if err == nil {
			listener.Close()
		}
		if c.bound && (err != nil || strings.HasPrefix(url, "https://") != c.tls || strings.HasSuffix(url, ":0")) || !c.bound && !errors.Is(err, errPlainHTTP) {
			t.Errorf("%+v gave %q, %v", c, url, err)
		}
	}
}

func TestStrangersDisplaceOnlyEachOther(t *testing.T) {
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		s.limits.connections, s.limits.grace = 8, time.Millisecond
		stream := s.start().follow(s.secret)
		idle := s.ask(s.secret, "GET /v1/status")
		idle.gets(200).rest()
		upload := s.ask(s.secret, "POST /v1/messages", "Content-Length: 5").say("ha")
		await(t, "the upload is in", func() bool { return len(s.network().senders) == 1 })

		var strangers []*testConn
		for range 3 * s.limits.connections {
			strangers = append(strangers, s.dialRaw())
		}
		for _, v := range strangers[:2*s.limits.connections] {
			v.isClosed()
		}
		s.carries(stream)
		upload.say("lf!").gets(200)
		idle.ask(s.secret, "GET /v1/status").gets(200)
		s.ask(s.secret, "GET /v1/status").gets(200)
	})
}

func TestAStrangerGetsOneAnswerOnAConnection(t *testing.T) {
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		const listed, asks = "https://app.example.org", "Access-Control-Request-Method: GET"
		s.config.Origins, s.limits.idle = []string{listed}, time.Hour
		s.start()
		for status, v := range map[int]*testConn{
			204: s.ask("", "OPTIONS /v1/status", "Origin: "+listed, asks),
			401: s.ask("", "GET /v1/status"),
			403: s.ask("", "OPTIONS /v1/status", "Origin: null", asks),
		} {
			v.gets(status)
			v.isClosed()
		}
	})
}

func TestFullNetworkLeavesTheOwnerEverything(t *testing.T) {
	s := readyServer(t)
	s.limits.connections, s.limits.grace = 16, time.Millisecond
	s.start()
	for range cap(s.network().endpoint.readers) {
		s.follow(s.secret)
	}
	s.ask(s.secret, "GET /v1/messages").isRefused("busy", "8 readers")
	length, part := fmt.Sprint("Content-Length: ", node.MaxMessageSize), strings.Repeat("x", freeBody)
	for range cap(s.network().senders) {
		s.ask(s.secret, "POST /v1/messages", length).say(part)
	}
	bodies := s.network().endpoint.bodies
	await(t, "all uploads hold memory", func() bool {
		bodies.mu.Lock()
		defer bodies.mu.Unlock()
		return len(bodies.holders) >= cap(s.network().senders)
	})
	s.ask(s.secret, "POST /v1/messages").isRefused("busy", "6 publishers")
	s.ask(s.secret, "GET /v1/status").gets(200)

	if used := s.server.bodies.used() + len(s.server.readers) + len(s.server.publishers); used != 0 {
		t.Errorf("the network holds %d of what is the owner's", used)
	}
	must(s.owner.Publish(testContext(t), make([]byte, node.MaxMessageSize)))
}

// None of these bodies is ever sent, so only a refusal at the header can answer.
func TestBodyIsNotReadWithoutTheRight(t *testing.T) {
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		s.start()
		for _, framing := range []string{"Content-Length: 9", "Content-Length: 4194304\r\nExpect: 100-continue", "Transfer-Encoding: chunked"} {
			s.ask("", "POST /v1/messages", framing).gets(401)
			s.ask(s.secret, "POST /v1/approval", framing).gets(403)
			s.ask("", "OPTIONS /v1/messages", framing, "Origin: null", "Access-Control-Request-Method: POST").gets(403)
		}
		s.ask(s.secret, "POST /v1/messages", "Content-Length: 4194305").isRefused("too_large", "")
		s.ask("", "GET /v1/status", "Padding: "+strings.Repeat("x", maxHeader+8<<10)).gets(431)
	})
}

// The messages are larger than the buffers of a connection.
func TestRemoteReaderThatReadsNothingIsDropped(t *testing.T) {
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		s.limits.stall = 100 * time.Millisecond
		s.start()
		await(t, "a stream opens", func() bool { // on a busy machine, that limit may end the first tries
			status, _ := s.ask(s.secret, "GET /v1/messages?follow=true").in.ReadString('\n')
			return strings.Contains(status, "200 OK")
		})
		for range 3 {
			s.say("=" + strings.Repeat("\xff", node.MaxMessageSize))
		}
		await(t, "the seat is free", func() bool { return len(s.network().endpoint.readers) == 0 })
	})
}

func TestRemoteClientThatHasGoneIsNotPublished(t *testing.T) {
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		s.start()
		s.server.setState(new(nodeState)) // requests wait as for a node that is opening
		v := s.ask(s.secret, "POST /v1/messages", "Content-Length: 4").say("gone")
		await(t, "it waits", func() bool { return s.requests() == 1 })
		v.Close()
		await(t, "it has ended", func() bool { return s.requests() == 0 })
		s.server.setNode(s.node)
		if text := s.ask(s.secret, "POST /v1/messages").gets(200).rest(); text != `{"seq":1}`+"\n" {
			t.Errorf("the next message got %s", text)
		}
	})
}
