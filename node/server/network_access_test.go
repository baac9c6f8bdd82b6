//go:build unix

package server

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

func TestEachRouteNeedsItsRight(t *testing.T) {
	s := readyServer(t).start()
	reader, publisher := s.token("reader", home.Read), s.token("publisher", home.Publish)
	s.say("=")
	const emptyMessage = "\x00\x00\x00\x00"
	for request, allowed := range map[string][]string{
		"GET /v1/status":         {s.secret, reader, publisher},
		"GET /v1/messages":       {s.secret, reader},
		"GET /v1/%6dessages":     {s.secret, reader},
		"GET /v1/epochs":         {s.secret, reader},
		"POST /v1/messages":      {s.secret, publisher},
		"POST /v1/batches":       {s.secret, publisher},
		"GET /v1/delivery?seq=1": {s.secret, publisher},
		"POST /v1/successors":    nil,
		"GET /v1/proposal":       nil,
		"POST /v1/approval":      nil,
		"DELETE /v1/approval":    nil,
		"POST /v1/copying":       nil,
		"POST /v1/outcome":       nil,
	} {
		ask := func(secret string) *testConn {
			if strings.HasPrefix(request, "POST") {
				return s.ask(secret, request, "Content-Length: 4").say(emptyMessage)
			}
			return s.ask(secret, request)
		}
		if got := ask("").isRefused("unauthorized", "token add").Get("WWW-Authenticate"); got != `Bearer realm="bcrb"` {
			t.Errorf("%s: the challenge is %q", request, got)
		}
		if got := ask(s.secret+"A").isRefused("unauthorized", "no such token").Get("WWW-Authenticate"); !strings.Contains(got, "invalid_token") {
			t.Errorf("%s: the challenge is %q", request, got)
		}
		for _, secret := range []string{s.secret, reader, publisher} {
			if slices.Contains(allowed, secret) {
				ask(secret).gets(200)
			} else {
				ask(secret).isRefused("forbidden", "")
			}
		}
	}
	if published := s.node.Status().Published; published != 5 {
		t.Errorf("%d messages were published", published)
	}
	s.ask(fmt.Sprintf("%x", home.HashSecret(s.secret)), "GET /v1/status").gets(401)
	s.ask("", "GET /nowhere").gets(401)
	s.ask("", "OPTIONS *").gets(401)
	s.ask(s.secret, "POST "+api.PathTokensChanged).gets(404)
	s.ask(s.secret, "DELETE /v1/messages").gets(405)
	s.ask(reader, "GET /v1/epochs", "Content-Length: 9").isRefused("bad_request", "no body")
	s.ask("", "GET /v1/status", "Authorization: bearer  "+reader).gets(200)
}

func TestOnlyAStreamTakesItsTokenFromTheQuery(t *testing.T) {
	s := readyServer(t).start()
	s.say("=one")
	s.say("=two")
	param := secretParam + "=" + s.secret
	for _, query := range []string{param + "&from=2", "from=2&" + param, "from=2&access%5Ftoken=" + s.secret} {
		if text := s.ask("", "GET /v1/messages?"+query).gets(200).rest(); strings.Contains(text, `"one"`) || !strings.Contains(text, "two") {
			t.Errorf("got %s", text)
		}
	}
	s.ask("", "GET /v1/messages?from=x&"+param).isRefused("bad_request", "from is")
	s.ask("", "GET /v1/messages?"+param+"%zz").isRefused("unauthorized", "")
	s.ask("", "POST /v1/messages?"+param).isRefused("unauthorized", "only GET /v1/messages")
	s.ask("", "GET /v1/status?"+param).isRefused("unauthorized", "only GET /v1/messages")
	if to := s.ask(s.secret, "GET //v1/messages?"+param).gets(307).header.Get("Location"); to != "/v1/messages" {
		t.Errorf("redirected to %s", to)
	}
}

// remove removes a token as "bcrb-node token remove" does. Before it tells the node, it adds a new token of
// the same name, and returns that token's secret.
func (s *testServer) remove(name string) (successor string) {
	s.t.Helper()
	ctx := testContext(s.t)
	must(0, home.RemoveToken(ctx, s.dir, name))
	successor = s.token(name, home.Read, home.Publish)
	must(0, s.owner.ReloadTokens(ctx))
	return successor
}

func TestRemovalEndsThatTokensStreamsAlone(t *testing.T) {
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		doomed, spared := s.start().follow(s.secret), s.follow(s.token("other", home.Read))
		idle := s.ask(s.secret, "GET /v1/status")
		idle.gets(200).rest()
		s.carries(doomed, spared)
		await(t, "only the streams are open", func() bool { return s.requests() == 2 })

		successor := s.remove("all")
		if open := s.requests(); open != 1 {
			t.Fatalf("%d requests are open", open)
		}
		s.carries(spared, s.follow(successor))
		s.isCut(doomed)
		idle.ask(s.secret, "GET /v1/status").gets(401)
	})
}

func TestRemovalEndsWaitingRequests(t *testing.T) {
	withAndWithoutTLS(t, stuckServer, func(t *testing.T, s *testServer) {
		waiting := []*testConn{
			s.start().ask(s.secret, "POST /v1/messages", "Content-Length: 5").say("whole"),
			s.ask(s.secret, "POST /v1/messages", "Content-Length: 5").say("half"),
			s.ask(s.secret, "GET /v1/delivery?seq=1"),
		}
		await(t, "all wait", func() bool { return s.requests() == len(waiting) })
		s.remove("all")
		if open := s.requests(); open != 0 {
			t.Fatalf("%d requests are open", open)
		}
		for _, v := range waiting {
			v.isRefused("unauthorized", "was removed")
		}
	})
}

func TestDamagedTokenFileShutsEveryoneOutUntilMended(t *testing.T) {
	s := readyServer(t)
	s.limits.tokenPoll = 5 * time.Millisecond
	stream, path := s.start().follow(s.secret), filepath.Join(s.dir, home.TokensFile)
	good := must(os.ReadFile(path))
	s.write(path, append(slices.Clone(good), "[[tok"...))
	s.ask(s.secret, "GET /v1/status").isRefused("failed", "cannot read its tokens")
	s.isCut(stream)
	must(s.owner.Status(testContext(t)))

	s.write(path, good)
	stream = s.follow(s.secret)
	must(0, os.Remove(path))
	s.isCut(stream) // no request comes, so only polling can notice
	s.ask(s.secret, "GET /v1/status").gets(401)
}

func TestOnlyListedOriginsGetCORSHeaders(t *testing.T) {
	const listed, other = "https://app.example", "https://app.example.evil.example"
	s := readyServer(t)
	s.config.Origins = []string{listed + "/"}
	s.start()
	preflight := func(origin string) *testConn {
		return s.ask("", "OPTIONS /v1/messages", "Origin: "+origin, "Access-Control-Request-Method: POST")
	}
	allowed := preflight(listed).gets(204).header
	for _, name := range []string{"Authorization", "Idempotency-Key", "Last-Event-ID", "Content-Type"} {
		if !strings.Contains(allowed.Get("Access-Control-Allow-Headers"), name) {
			t.Errorf("%s is not allowed", name)
		}
	}
	for origin, want := range map[string]string{listed: listed, other: "", "null": ""} {
		answers := []http.Header{
			s.ask(s.secret, "GET /v1/messages?from=9", "Origin: "+origin).gets(200).header,
			s.ask(s.secret, "GET /v1/messages?format=sse&after=", "Origin: "+origin).gets(200).header,
			s.ask(s.secret, "POST /v1/approval", "Origin: "+origin).gets(403).header,
			s.ask(s.secret, "GET /", "Origin: "+origin).gets(404).header,
			s.ask("", "GET /v1/status", "Origin: "+origin).gets(401).header,
		}
		if origin == listed {
			answers = append(answers, allowed)
		} else {
			answers = append(answers, preflight(origin).isRefused("forbidden", "--api-origin"))
		}
		for _, h := range answers {
			if h.Get("Access-Control-Allow-Origin") != want || !slices.Contains(h.Values("Vary"), "Origin") ||
				h.Get("Cache-Control") != "no-store" || h.Get("X-Content-Type-Options") != "nosniff" {
				t.Errorf("%s got %v", origin, h)
			}
			for name := range h {
				if strings.HasPrefix(name, "Bcrb-") && want != "" && !strings.Contains(h.Get("Access-Control-Expose-Headers"), name) {
					t.Errorf("a page cannot read %s", name)
				}
			}
		}
	}

	open := readyServer(t)
	open.config.Origins = []string{home.AnyOrigin}
	if h := open.start().ask("", "GET /v1/status", "Origin: null").gets(401).header; h.Get("Access-Control-Allow-Origin") != "null" {
		t.Errorf("with any origin allowed, got %v", h)
	}
}

func TestFailureNamesNoFileOverTheNetwork(t *testing.T) {
	s := readyServer(t).start()
	cause := errors.New("writing /srv/private/data failed")
	s.server.stop(stoppedBy(cause))
	if text := s.ask(s.secret, "GET /v1/status").gets(503).rest(); strings.Contains(text, "private") || !strings.Contains(text, `"code":"closed","cause":"it failed`) {
		t.Errorf("the network got %s", text)
	}
	if _, err := s.owner.Status(testContext(t)); client.StopCause(err) != cause.Error() {
		t.Errorf("the owner got %v", err)
	}
	for code, err := range map[string]error{"failed": cause, "unknown_outcome": errors.Join(node.ErrUnknownOutcome, stoppedBy(cause))} {
		if f, _ := api.NewFailure(withoutDetail(err)); f.Code != code || strings.Contains(f.Message+f.Cause, "private") {
			t.Errorf("%s became %+v", code, *f)
		}
	}
}

func TestClosingAnswersRemotePublishers(t *testing.T) {
	withAndWithoutTLS(t, stuckServer, func(t *testing.T, s *testServer) {
		silent, stream := s.start().dialRaw(), s.follow(s.secret)
		whole := s.ask(s.secret, "POST /v1/messages", "Content-Length: 5").say("whole")
		half := s.ask(s.secret, "POST /v1/messages", "Content-Length: 5").say("half")
		await(t, "both wait", func() bool { return len(s.network().senders) == 2 })
		closed := make(chan error)
		go func() { closed <- s.server.Close() }()
		whole.isRefused("closed", "")
		half.isRefused("closed", "")
		half.Close()
		s.isCut(stream)
		if text, err := io.ReadAll(silent); len(text) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("a client that had not spoken got %q, %v", text, err)
		}
		must(0, <-closed)
	})
}
