//go:build unix

package server

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// upload sends a whole body before it reads anything, as Python's clients do.
func (v *testConn) upload(secret, request string, body []byte, chunked bool, headers ...string) error {
	framing, before, after := fmt.Sprint("Content-Length: ", len(body)), "", ""
	if chunked {
		framing, before, after = "Transfer-Encoding: chunked", fmt.Sprintf("%x\r\n", len(body)), "\r\n0\r\n\r\n"
	}
	_, err := v.ask(secret, request, append([]string{framing}, headers...)...).say(before).Write(body)
	v.say(after)
	return err
}

// Tests in real time must not depend on the machine's speed, so raise the time limits for discarding a body.
// They apply to the socket too.
func init() {
	defaultDiscard.Silence, defaultDiscard.Time, defaultDiscard.TrustedTime = time.Hour, time.Hour, time.Hour
}

func TestBadRequests(t *testing.T) {
	s := readyServer(t)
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
		v := s.atSocket().say(r.request)
		v.isRefused(r.code, r.says)
		v.Close()
	}
	if seq := must(s.owner.Publish(testContext(t), nil)); seq != 1 {
		t.Errorf("the refused requests published %d messages", seq-1)
	}
}

func TestARefusalReachesAClientThatSendsItsWholeBodyFirst(t *testing.T) {
	t.Parallel()
	body := make([]byte, 3*node.MaxMessageSize) // more than the connection's buffers hold
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		reader := s.start().token("reader", home.Read)
		var checks []func()
		var sending sync.WaitGroup // the HTTP server pauses before it closes a connection, so send all requests at once
		for _, c := range []struct {
			status          int
			secret, request string
			headers         []string
			chunked         bool
		}{
			{status: 400, secret: s.secret, request: "POST /v1/messages?topic=a+b"},
			{status: 400, secret: s.secret, request: "POST /v1/messages", headers: []string{"no colon"}},
			{status: 401, request: "POST /v1/messages", chunked: true},
			{status: 403, secret: reader, request: "POST /v1/batches"},
			{status: 404, secret: s.secret, request: "POST /v1/message", chunked: true},
			{status: 405, secret: s.secret, request: "PUT /v1/messages"},
			{status: 413, secret: s.secret, request: "POST /v1/messages"},
			{status: 413, secret: s.secret, request: "POST /v1/batches", chunked: true},
			{status: 417, secret: s.secret, request: "POST /v1/messages", headers: []string{"Expect: a miracle"}},
			{status: 431, secret: s.secret, request: "POST /v1/messages", headers: []string{"Padding: " + strings.Repeat("x", 2*maxHeader)}},
		} {
			conns := []*testConn{s.dial()}
			if c.secret == s.secret && s.config.CertFile == "" {
				conns = append(conns, s.atSocket())
			}
			for _, v := range conns {
				sending.Go(func() {
					if err := v.upload(c.secret, c.request, body, c.chunked, c.headers...); err != nil {
						t.Errorf("in place of %d on %s: %v", c.status, v.LocalAddr().Network(), err)
					}
				})
				checks = append(checks, func() { v.gets(c.status); v.Close() })
			}
		}
		sending.Wait()
		for _, check := range checks {
			check()
		}
		if published := s.node.Status().Published; published != 0 {
			t.Errorf("%d messages were published", published)
		}
	})
}

func TestARefusedUploadHoldsNoSemaphoreOrConnection(t *testing.T) {
	t.Parallel()
	s := readyServer(t)
	s.limits.connections, s.limits.grace = 8, time.Millisecond
	s.start()
	for range 2 * s.limits.connections { // each leaves its connection open, with the body unsent
		s.ask(s.secret, "POST /v1/messages", "Content-Length: 4194305").gets(413)
		await(t, "the seat is free", func() bool { return len(s.network().senders) == 0 })
	}
	s.ask(s.secret, "POST /v1/messages").gets(200)
}

func TestHeadIsGetWithoutTheBody(t *testing.T) {
	t.Parallel()
	s := readyServer(t).start()
	s.say("=one")
	publisher := s.token("publisher", home.Publish)
	v := s.dial() // one connection serves all, so each answer must end by itself
	for _, c := range []struct {
		secret, target string
		status         int
	}{
		{s.secret, "/v1/status", 200}, {s.secret, "/v1/epochs", 200}, {s.secret, "/v1/delivery?seq=1", 200},
		{s.secret, "/v1/messages?follow=true", 200}, {s.secret, "/v1/messages?follow=true&from=9", 200},
		{"", "/v1/messages?format=sse&access_token=" + s.secret, 200},
		{s.secret, "/v1/messages?limit=x", 400}, {publisher, "/v1/messages", 403}, {s.secret, "/v1/batches", 405},
	} {
		response := must(http.ReadResponse(v.ask(c.secret, "HEAD "+c.target).in, &http.Request{Method: http.MethodHead})) //nolint:bodyclose // a HEAD has none
		isStream := c.status == 200 && strings.HasPrefix(c.target, "/v1/messages")
		if response.StatusCode != c.status || isStream && response.Header.Get(api.HeaderDelivered) != "1" {
			t.Errorf("%s got %s with %v", c.target, response.Status, response.Header)
		}
	}
}

func TestAnswersHaveTheHeadersThatHTTPAsksFor(t *testing.T) {
	t.Parallel()
	s := readyServer(t).start()
	reader := s.token("reader", home.Read)
	has := func(v *testConn, status int, name, want string) {
		t.Helper()
		if got := v.gets(status).header.Get(name); got != want {
			t.Errorf("%d has %s %q, want %q", status, name, got, want)
		}
		v.Close()
	}
	has(s.atSocket().ask("", "OPTIONS /v1/messages"), 204, "Allow", "GET, POST, HEAD, OPTIONS")
	has(s.ask(reader, "OPTIONS /v1/batches"), 204, "Allow", "POST, OPTIONS")
	has(s.ask(reader, "PUT /v1/status"), 405, "Allow", "GET, HEAD, OPTIONS")
	has(s.atSocket().ask("", "GET /v1/status"), 200, "Cache-Control", "no-store")
	has(s.atSocket().ask("", "GET /nowhere"), 404, "Cache-Control", "no-store")
	has(s.ask(reader, "GET /v1/messages", "Accept: */*, application/json;q=0.5, text/event-stream;q=0.9"), 200, "Content-Type", msgstream.EventsType)

	if text := s.ask(s.secret, "POST /v1/messages", "Content-Encoding: gzip").gets(200).rest(); text != `{"seq":1}`+"\n" {
		t.Errorf("a body that releases took as it was got %s", text)
	}

	const challenge, realm = "WWW-Authenticate", `Bearer realm="bcrb"`
	has(s.ask(reader, "POST /v1/messages"), 403, challenge, realm+`, error="insufficient_scope", scope="publish"`)
	has(s.ask(s.secret, "POST /v1/approval"), 403, challenge, realm+`, error="insufficient_scope"`)
	has(s.ask("", "GET /v1/status", "Authorization: Basic dXNlcg=="), 401, challenge, realm)
	has(s.ask("", "GET /v1/status?access_token="+reader), 401, challenge, realm)
	has(s.ask(reader, "GET /v1/messages?access_token=wrong"), 200, challenge, "") // the token in the header wins

	has(s.ask(s.secret, "GET /v1/delivery?seq=9&timeout=1ms"), 503, "Retry-After", "")
	(&Standby{Server: s.server}).SetJoinProgress(node.JoinProgress{Members: 1})
	has(s.ask(s.secret, "POST /v1/messages"), 503, "Retry-After", retrySeconds)
}

func TestExpectContinueIsAnsweredBeforeTheBody(t *testing.T) {
	t.Parallel()
	v := readyServer(t).atSocket().ask("", "POST /v1/messages", "Content-Length: 2", "Expect: 100-Continue")
	v.gets(100)
	must(io.WriteString(v, "hi"))
	v.gets(200)
}
