package client

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestRemotePublisherKnowsWhenNothingWasSent(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	for _, secure := range []bool{false, true} {
		s, c := serveRemotely(t, g.Node(0), secure)
		must(c.Publish(testContext(t), make([]byte, 2*smallBody)))
		s.Close()
		await(t, "the kept connection's end arrives", func() bool {
			c.remote.mu.Lock()
			defer c.remote.mu.Unlock()
			return len(c.remote.idle) == 0 || !isReusable(c.remote.idle[0].raw)
		})
		if _, err := c.Publish(testContext(t), nil); !errors.Is(err, ErrNotRunning) || errors.Is(err, node.ErrUnknownOutcome) {
			t.Errorf("secure=%t: a connection that had died gave %v", secure, err)
		}
	}
}

func TestConnectionIsReusedButAPublishNeverRepeated(t *testing.T) {
	t.Parallel()
	const calls = 50
	var seen atomic.Uint64
	c, connections := fakeNode(t, func(w http.ResponseWriter, r *http.Request) {
		seq := seen.Add(1)
		if body, _ := io.ReadAll(r.Body); strings.HasSuffix(string(body), "die") {
			panic(http.ErrAbortHandler)
		}
		fmt.Fprintf(w, `{"seq":%d}`, seq)
	})
	for range calls {
		must(c.Publish(testContext(t), nil))
	}
	if _, err := c.Publish(testContext(t), []byte("die")); !errors.Is(err, node.ErrUnknownOutcome) || seen.Load() != calls+1 {
		t.Errorf("got %v, after %d requests", err, seen.Load())
	}
	if n := connections.Load(); n > calls/2 { // one, unless the machine stalls
		t.Errorf("%d calls took %d connections", calls, n)
	}
}

func TestProxysAnswersToAPublish(t *testing.T) {
	t.Parallel()
	for _, a := range []struct {
		status  int
		body    string
		unknown bool
		is      error
		says    string
	}{
		{502, "<html>Bad Gateway</html>", true, nil, "502 Bad Gateway;"},
		// This has one of the API's codes, but not that code's status.
		{504, `{"error":"upstream","code":"timeout"}`, true, nil, "upstream"},
		{500, `{"message":"oops"}`, true, nil, "oops"},
		{499, "", true, nil, "499"},
		{200, "<html>Log in</html>", true, nil, "not a bcrb node's"},
		{200, "{}", true, nil, "not a bcrb node's"},
		{503, `{"error":"the node is closed","code":"closed"}`, false, node.ErrClosed, "closed"},
		{413, "<html>Too large</html>", false, node.ErrTooLarge, "413"},
		{401, "who\x1b[2J?", false, ErrUnauthorized, `who\x1b[2J?`},
		{404, "", false, nil, "check the URL"},
	} {
		c, _ := fakeNode(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Set("Content-Type", http.DetectContentType([]byte(a.body)))
			w.WriteHeader(a.status)
			_, _ = io.WriteString(w, a.body)
		})
		_, err := c.Publish(testContext(t), nil)
		if err == nil || errors.Is(err, node.ErrUnknownOutcome) != a.unknown || a.is != nil && !errors.Is(err, a.is) || !strings.Contains(err.Error(), a.says) {
			t.Errorf("%d %q gave %v", a.status, a.body, err)
		}
	}
}

func TestTokenStaysOffOpenNetworks(t *testing.T) {
	for url, exposed := range map[string]bool{
		"http://127.0.0.2:1": false, "http://[::1]/a": false, "HTTP://LocalHost": false, "https://node.invalid": false,
		"http://192.0.2.1": true, "http://localhost.invalid": true, "http://0.0.0.0": true,
	} {
		if _, err := NewRemote(url, ""); errors.Is(err, errPlainHTTP) != exposed || err != nil && !exposed {
			t.Errorf("%s gave %v", url, err)
		}
		must(NewRemote(url, "", WithPlainHTTP()))
	}
	named := must(NewRemote("http://localhost", ""))
	if err := named.remote.prepare("tcp", "192.0.2.1:80", nil); !errors.Is(err, errPlainHTTP) {
		t.Errorf("a localhost that leads elsewhere gave %v", err)
	}
	if _, err := NewRemote("http://localhost", "a\r\nX: y"); !errors.Is(err, ErrMalformedToken) {
		t.Errorf("a token with a line break gave %v", err)
	}
}

func TestAnotherProtocolsPortIsNamed(t *testing.T) {
	t.Parallel()
	c, _ := fakeNode(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, "\x13/multistream/1.0.0\n")
	})
	if _, err := c.Status(testContext(t)); !errors.Is(err, errNotHTTP) {
		t.Errorf("got %v", err)
	}
	if _, err := c.Publish(testContext(t), nil); !errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("a publish that was not answered gave %v", err)
	}
}

// The fake node refuses unknown parameters in the words of the first release, and ignores unknown headers as
// that release did.
func TestNodeOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	ctx, g := testContext(t), nodetest.New(t, 1)
	serve(t, g.Node(0))
	c, _ := fakeNode(t, func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del(api.HeaderKey)
		switch query := r.URL.Query(); {
		case slices.ContainsFunc([]string{"topic", "after", "last", "limit"}, query.Has):
			writeError(w, fmt.Errorf("%w: unknown parameter", api.ErrBadRequest))
		case query.Get("format") == "binary2":
			writeError(w, fmt.Errorf(`%w: format is "binary2"; give json or binary`, api.ErrBadRequest))
		default:
			relay(w, r, g.Home(0), maxAnswer)
		}
	})
	if _, err := c.PublishWith(ctx, node.Envelope{Key: "k"}, nil); !errors.Is(err, errNoFeature) {
		t.Errorf("a key that the node would ignore gave %v", err)
	}
	for _, q := range []node.Query{{After: node.Cursor{}}, {Last: 1}, {Topics: []string{""}}} {
		if _, err := collect(c.Read(ctx, q)); !errors.Is(err, errNoFeature) {
			t.Errorf("%+v gave %v", q, err)
		}
	}
	say(t, c, "=a", "=b", "=c")
	if got := texts(c.ReadChunks(ctx, node.Query{Follow: true}, ReadOptions{Limit: 2})); got != "a b " {
		t.Errorf("read %q", got)
	}
}
