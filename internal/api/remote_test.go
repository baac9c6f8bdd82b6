package api

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"iter"
	stdlog "log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// serveRemotely returns a client that reaches n over TCP, with every right.
func serveRemotely(t *testing.T, n *node.Node, secure bool) (*Server, *Client) {
	s, _ := serve(t, n, n.Home())
	config := home.API{Addr: "127.0.0.1:0"}
	remote := Remote{Token: must(home.AddToken(t.Context(), n.Home(), fmt.Sprint("secure-", secure), home.Read, home.Publish))}
	if secure {
		lender := httptest.NewTLSServer(nil) // for its certificate
		lender.Close()
		config.CertFile = filepath.Join(t.TempDir(), "both.pem")
		config.KeyFile = config.CertFile
		key := &pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey))}
		both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}), pem.EncodeToMemory(key)...)
		if err := os.WriteFile(config.CertFile, both, 0o600); err != nil {
			t.Fatal(err)
		}
		remote.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
		remote.TLS.RootCAs.AddCert(lender.Certificate())
	}
	remote.URL = must(s.ListenNetwork(n.Home(), config))
	return s, must(NewRemoteClient(remote))
}

// standIn returns a client for a server in a node's place, and that server's count of connections.
func standIn(t *testing.T, handle http.HandlerFunc) (*Client, *atomic.Int64) {
	var connections atomic.Int64
	s := httptest.NewUnstartedServer(handle)
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	s.Start()
	t.Cleanup(s.Close)
	return must(NewRemoteClient(Remote{URL: s.URL})), &connections
}

// relay answers as a proxy before the socket in dir. After most bytes of the body it
// ends the answer as if it were whole.
func relay(w http.ResponseWriter, r *http.Request, dir string, most int64) {
	conn, err := dial(r.Context(), dir)
	if err != nil {
		http.Error(w, "<h1>Bad Gateway</h1>", http.StatusBadGateway)
		return
	}
	defer conn.Close()
	defer context.AfterFunc(r.Context(), func() { conn.Close() })()
	_ = r.Write(conn)
	header, body, err := readResponse(conn)
	if err != nil {
		writeError(w, err)
		return
	}
	maps.Copy(w.Header(), header)
	for buf := make([]byte, 4096); err == nil && most > 0; {
		_ = http.NewResponseController(w).Flush()
		var n int
		n, err = body.Read(buf[:min(most, int64(len(buf)))])
		_, _ = w.Write(buf[:n])
		most -= int64(n)
	}
}

func TestRemotePublisherKnowsWhenNothingWasSent(t *testing.T) {
	t.Parallel()
	stuck, _ := stuckNode(t)
	g := nodetest.New(t, 1)
	for _, secure := range []bool{false, true} {
		s, c := serveRemotely(t, stuck, secure)
		must(c.Status(testContext(t)))
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		if _, err := c.Publish(ctx, []byte("x")); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, node.ErrUnknownOutcome) {
			t.Errorf("secure=%t: giving up gave %v", secure, err)
		}
		cancel()
		s.Close()

		s, c = serveRemotely(t, g.Node(0), secure)
		must(c.Publish(testContext(t), make([]byte, 2*smallBody)))
		s.Close()
		await(t, "the kept connection's end arrives", func() bool {
			c.remote.mu.Lock()
			defer c.remote.mu.Unlock()
			return len(c.remote.idle) == 0 || !isQuiet(c.remote.idle[0].raw)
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
	c, connections := standIn(t, func(w http.ResponseWriter, r *http.Request) {
		seq := seen.Add(1)
		if body, _ := io.ReadAll(r.Body); string(body) == "die" {
			panic(http.ErrAbortHandler)
		}
		writeJSON(w, http.StatusOK, receipt{Seq: seq})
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
		{504, `{"error":"upstream","code":"timeout"}`, true, nil, "upstream"}, // our code, but not under our status
		{500, `{"message":"oops"}`, true, nil, "oops"},
		{499, "", true, nil, "499"},
		{200, "<html>Log in</html>", true, nil, "not a bcrb node's"},
		{200, "{}", true, nil, "not a bcrb node's"},
		{503, `{"error":"the node is closed","code":"closed"}`, false, node.ErrClosed, "closed"},
		{413, "<html>Too large</html>", false, node.ErrTooLarge, "413"},
		{401, "who\x1b[2J?", false, ErrUnauthorized, `who\x1b[2J?`},
		{404, "", false, nil, "check the URL"},
	} {
		c, _ := standIn(t, func(w http.ResponseWriter, _ *http.Request) {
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
		if _, err := NewRemoteClient(Remote{URL: url}); errors.Is(err, ErrExposed) != exposed || err != nil && !exposed {
			t.Errorf("%s gave %v", url, err)
		}
		must(NewRemoteClient(Remote{URL: url, PlainHTTP: true}))
	}
	named := must(NewRemoteClient(Remote{URL: "http://localhost"}))
	if err := named.remote.prepare("tcp", "192.0.2.1:80", nil); !errors.Is(err, ErrExposed) {
		t.Errorf("a localhost that leads elsewhere gave %v", err)
	}
	if _, err := NewRemoteClient(Remote{URL: "http://localhost", Token: "a\r\nX: y"}); !errors.Is(err, ErrMalformedToken) {
		t.Errorf("a token with a line break gave %v", err)
	}
}

func firstError(messages iter.Seq2[node.Message, error]) error {
	for _, err := range messages {
		if err != nil {
			return err
		}
	}
	return nil
}

// A balancer takes the members in turn, and cuts each answer short at some byte.
func TestCursorFollowerMovesAmongMembers(t *testing.T) {
	t.Parallel()
	const members, rounds = 3, 20
	ctx, g, other := testContext(t), nodetest.New(t, members), nodetest.New(t, 1)
	serve(t, other.Node(0), other.Home(0))
	for i := range members {
		serve(t, g.Node(i), g.Home(i))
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
	for m, err := range c.Messages(ctx, Query{After: node.Cursor{}, Topics: []string{"wanted"}, Follow: true, Limit: members * rounds}) {
		nextOdd := (had[m.Sender] + 1) | 1
		if err != nil || m.Seq != nextOdd || m.Topic != "wanted" || m.Time.IsZero() {
			t.Fatalf("after %v came %+v, %v", had, m, err)
		}
		had.Advance(m)
		count++
	}
	if count != members*rounds || turns.Load() < members {
		t.Errorf("it got %d messages in %d turns", count, turns.Load())
	}

	if err := firstError(c.Messages(ctx, Query{Follow: true})); !strings.Contains(fmt.Sprint(err), "another node") || !strings.Contains(err.Error(), "after the cursor") {
		t.Errorf("a follower by index got %v", err)
	}
	turns.Store(0)
	astray.Store(true)
	if err := firstError(c.Messages(ctx, Query{After: node.Cursor{}, Follow: true})); !strings.Contains(fmt.Sprint(err), "another group") {
		t.Errorf("a follower led to another group got %v", err)
	}
}

func TestAnotherProtocolsPortIsNamed(t *testing.T) {
	t.Parallel()
	c, _ := standIn(t, func(w http.ResponseWriter, _ *http.Request) {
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

func TestASharedTokenLetsAFollowerMove(t *testing.T) {
	t.Parallel()
	ctx, g := testContext(t), nodetest.New(t, 2)
	secret := must(home.AddToken(ctx, g.Home(0), "shared", home.Read))
	must(home.AddToken(ctx, g.Home(1), "own", home.Read))
	file := func(i int) string { return filepath.Join(g.Home(i), home.TokensFile) }
	const heading = "[[tokens]]"
	_, entry, _ := strings.Cut(string(must(os.ReadFile(file(0)))), heading)
	must(0, home.WriteFile(file(1), append(must(os.ReadFile(file(1))), heading+entry...), 0o600))

	var servers [2]*Server
	var backends [2]*httputil.ReverseProxy
	for i := range servers {
		servers[i], _ = serve(t, g.Node(i), g.Home(i))
		backends[i] = httputil.NewSingleHostReverseProxy(must(url.Parse(must(servers[i].ListenNetwork(g.Home(i), home.API{Addr: "127.0.0.1:0"})))))
		backends[i].ErrorLog = stdlog.New(io.Discard, "", 0)
	}
	var chosen atomic.Int64
	balancer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { backends[chosen.Load()].ServeHTTP(w, r) }))
	defer balancer.Close()

	say(t, g.Node(1), "=one")
	var got []string
	for m, err := range must(NewRemoteClient(Remote{URL: balancer.URL, Token: secret})).Messages(ctx, Query{After: node.Cursor{}, Follow: true, Limit: 2}) {
		if got = append(got, string(must(m, err).Data)); chosen.Swap(1) == 0 {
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
	for _, q := range []Query{{From: node.Live}, {After: node.Cursor{n.ID(): 0}}} {
		s, c := serve(t, n, g.Home(0))
		if q.After != nil {
			q.After[n.ID()] = n.Delivered()
		}
		start, restarted := n.Delivered()+1, false
		q.Topics, q.Follow, q.Limit = []string{"rare"}, true, 1
		q.Checkpoint = func(p node.Place) error {
			switch {
			case restarted || p.Next <= n.Delivered():
			case n.Status().Oldest <= start:
				say(t, n, "bulk="+strings.Repeat("x", node.MinRetain/4))
			default:
				s.Close()
				say(t, n, "rare=at last")
				s, _ = serve(t, n, g.Home(0))
				restarted = true
			}
			return nil
		}
		for m, err := range c.Messages(ctx, q) {
			if err != nil || string(m.Data) != "at last" {
				t.Fatalf("got %.20q, %v", m.Data, err)
			}
		}
		s.Close()
	}
}

// The stand-in refuses in the first release's words, and like it ignores unknown headers.
func TestNodeOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	ctx, g := testContext(t), nodetest.New(t, 1)
	serve(t, g.Node(0), g.Home(0))
	c, _ := standIn(t, func(w http.ResponseWriter, r *http.Request) {
		p := parseParams(r, "from", "follow", "format", "timeout")
		if p.values.Get("format") == "binary2" {
			p.reject("format", "json or binary")
		}
		if r.Header.Del(headerKey); p.err != nil {
			writeError(w, p.err)
			return
		}
		relay(w, r, g.Home(0), maxAnswer)
	})
	if _, err := c.PublishWith(ctx, node.Envelope{Key: "k"}, nil); !errors.Is(err, errNoFeature) {
		t.Errorf("a key that the node would ignore gave %v", err)
	}
	for _, q := range []Query{{After: node.Cursor{}}, {Last: 1}, {Topics: []string{""}}} {
		if err := firstError(c.Messages(ctx, q)); !errors.Is(err, errNoFeature) {
			t.Errorf("%+v gave %v", q, err)
		}
	}
	var got string
	for _, text := range []string{"a", "b", "c"} {
		must(c.Publish(ctx, []byte(text)))
	}
	for m, err := range c.Messages(ctx, Query{Follow: true, Limit: 2}) {
		got += string(must(m, err).Data)
	}
	if got != "ab" {
		t.Errorf("read %q", got)
	}
}
