//go:build unix

package server

import (
	"errors"
	"io"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestFollowersOfALeaverAreTold(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	s := newTestServer(t, g.Node(1))
	s.say("=last words")
	endings := map[string]string{
		"follow=true":                  "}\n",
		"follow=true&checkpoints=true": "\"next\":2}\n",
		"follow=true&format=binary":    "last words",
		"follow=true&format=binary2":   "go on at another member",
		"format=sse":                   "\n\n: this member has left the group, so its history ends at index 1; go on at another member\n\n",
		"format=sse&named_events=true": "\"code\":\"left\"}\n\n",
	}
	early := map[string]io.Reader{}
	for query := range endings {
		early[query] = s.stream("/v1/messages?" + query)
	}
	g.Change(0, 1)
	await(t, "the member has left", g.Node(1).HasLeft)

	for query, ending := range endings {
		for _, stream := range []io.Reader{early[query], s.stream("/v1/messages?" + query)} {
			got, err := io.ReadAll(stream)
			if !strings.Contains(string(got), "last words") || !strings.HasSuffix(string(got), ending) || !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%s gave %q, %v", query, got, err)
			}
		}
		for _, start := range []string{"from=new", "from=9", "topic=other", "after=" + g.Node(1).ID().String() + ":1"} {
			if _, body := s.text("GET", "/v1/messages?"+query+"&"+start, ""); !strings.HasPrefix(body, `{"error":"this member has left`) {
				t.Errorf("%s with %s gave %q", query, start, body)
			}
		}
	}
	if _, body := s.text("GET", "/v1/messages", ""); summarize(body) != "last words" {
		t.Errorf("the history is %s", body)
	}
}

// askInHTTP10 returns the body of an answer that ends where its connection does.
func askInHTTP10(v *testConn, secret, query string) io.Reader {
	return v.say("GET /v1/messages?" + query + " HTTP/1.0\r\nAuthorization: Bearer " + secret + "\r\n\r\n").gets(http.StatusOK).body
}

func TestACutStreamIsAnErrorInHTTP10(t *testing.T) {
	t.Parallel()
	test := func(t *testing.T, s *testServer, connect func() *testConn, cuts ...func()) {
		s.say("=hello")
		if body, err := io.ReadAll(askInHTTP10(connect(), s.secret, "topic=&"+strings.Repeat("topic=long&", 500))); summarize(string(body)) != "hello" || err != nil {
			t.Errorf("a whole history gave %s, %v", body, err)
		}
		secrets := []string{s.secret, s.token("removed", home.Read)}
		for i, cut := range cuts {
			stream := askInHTTP10(connect(), secrets[len(cuts)-1-i], "follow=true")
			cut()
			if _, err := io.ReadAll(stream); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("cut %d ended with %v", i, err)
			}
		}
	}
	withAndWithoutTLS(t, readyServer, func(t *testing.T, s *testServer) {
		test(t, s.start(), s.dial, func() {
			must(0, home.RemoveToken(t.Context(), s.dir, "removed"))
			must(0, s.owner.ReloadTokens(t.Context()))
		}, func() { s.server.Close() })
	})
	t.Run("socket", func(t *testing.T) {
		if runtime.GOOS != "linux" {
			t.Skip("only Linux resets a Unix socket")
		}
		s := readyServer(t)
		gone := s.atSocket()
		askInHTTP10(gone, "", "follow=true")
		gone.Close()
		await(t, "a follower that hung up has lost its seat", func() bool { return len(s.server.readers) == 0 })
		test(t, s, s.atSocket, func() { s.node.Close() })
	})
}
