//go:build unix

package main

import (
	"encoding/pem"
	"io"
	stdlog "log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
)

// away returns a cluster whose commands run as on another machine, which has no home.
func (c *cluster) away(env ...string) *cluster {
	return &cluster{t: c.t, dir: c.t.TempDir(), env: env}
}

func TestCommandsOverTheNetwork(t *testing.T) {
	c := newCluster(t, 1, "--api", "127.0.0.1:0")
	c.nodes[0].says("API at")
	at := regexp.MustCompile(`http://[\d.:]+`).FindString(c.nodes[0].stderr())
	holder := func(right string) *cluster {
		return c.away("BCRB_URL="+at, "BCRB_TOKEN="+c.start(1, nil, "token", "add", strings.ReplaceAll(right, ",", "-"), "--allow", right).exits(0))
	}
	reader, writer, both := holder("read"), holder("publish"), holder("read,publish")

	tail := reader.start(1, nil, "tail", "--topic", "a")
	writer.start(1, nil, "publish", "--wait", "--topic", "a", "--id", "k", "one").prints("1")
	tail.prints("1 node1: one")
	if out := both.start(1, strings.NewReader("two\n"), "chat").exits(0); out != "1 node1: one\n2 node1: two\n" {
		t.Errorf("chat printed %q", out)
	}
	writer.start(1, nil, "status").exits(0)
	reader.start(1, nil, "publish", "no").exits(exitFailure, "nothing was sent", "lacks the right to publish")
	reader.start(1, strings.NewReader("no\n"), "chat").exits(exitFailure, "nothing was sent", "lacks the right to publish")
	writer.start(1, strings.NewReader(""), "publish", "--lines", "--id", "k").exits(exitFailure, "nothing was sent", "no lines")
	writer.start(1, nil, "status", "--url", "http://127.0.0.1:65536", "--wait", "1h").exits(exitUsage, "port must be")
	writer.start(1, nil, "publish", "--topic", "a", "--topic", "b", "no").exits(exitUsage, "--topic", "give it once")
	writer.start(1, nil, "publish", "--token", "secret", "no").exits(exitUsage, "BCRB_TOKEN")
	reader.start(1, nil, "tail", "--url", at+"/v1/messages").exits(exitFailure, `"/v1/messages/v1/messages" is not a path`)
	reader.start(1, nil, "tail", "--after", `{"cursor":"","next":1}`).exits(exitUsage, "only its cursor field")
	writer.start(1, nil, "tail").exits(exitFailure, "lacks the right to read")
	writer.start(1, strings.NewReader("no\n"), "chat").exits(exitFailure, "lacks the right to read")
	c.away().start(1, nil, "status", "--url", at, "--wait", "1h").exits(exitFailure, "BCRB_TOKEN is not set")
	c.away("BCRB_TOKEN=wrong").start(1, nil, "publish", "--url", at, "no").exits(exitFailure, "nothing was sent", "no such token")
	reader.start(1, nil, "publish", "--home", c.home(1), "the flag outranks BCRB_URL").prints("3")

	// Behind a proxy that speaks TLS, under a path.
	backend, _ := url.Parse(at)
	proxy := httptest.NewUnstartedServer(http.StripPrefix("/bcrb", httputil.NewSingleHostReverseProxy(backend)))
	proxy.Config.ErrorLog = stdlog.New(io.Discard, "", 0)
	proxy.StartTLS()
	defer proxy.Close()
	ca := filepath.Join(c.dir, "ca.pem")
	if err := os.WriteFile(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: proxy.Certificate().Raw}), 0o600); err != nil {
		t.Fatal(err)
	}
	both.start(1, nil, "publish", "--url", proxy.URL+"/bcrb/", "--ca", ca, "--topic", "a", "four").prints("4")
	tail.prints("4 node1: four")
	both.start(1, nil, "status", "--url", proxy.URL+"/bcrb", "--wait", "1h").exits(exitFailure, "--ca FILE")
	both.start(1, nil, "tail", "--url", proxy.URL, "--ca", ca).exits(exitFailure, "404 Not Found", "check the URL")

	both.start(1, nil, "status", "--url", strings.Replace(proxy.URL, "https", "http", 1)).exits(exitFailure, "use https://")
	both.start(1, nil, "status", "--url", strings.Replace(proxy.URL, "127.0.0.1", "localhost", 1), "--ca", ca).exits(exitFailure, "subjectAltName")

	c.start(1, nil, "token", "remove", "read").exits(0)
	c.start(1, nil, "publish", "--wait", "--topic", "a", "too late").exits(0)
	if rest := tail.exits(exitFailure, "not authorized"); rest != "" {
		t.Errorf("after its token was removed, a follower got %q", rest)
	}
}

func TestCommandsWithAScopedToken(t *testing.T) {
	c := newCluster(t, 1, "--api", "127.0.0.1:0")
	c.nodes[0].says("API at")
	at := regexp.MustCompile(`http://[\d.:]+`).FindString(c.nodes[0].stderr())
	secret := c.start(1, nil, "token", "add", "shop", "--allow", "read,publish", "--topic", "orders/*", "--expires", "1d").exits(0)
	shop := c.away("BCRB_URL="+at, "BCRB_TOKEN="+secret)

	tail := shop.start(1, nil, "tail")
	c.start(1, nil, "publish", "--topic", "pay", "hidden").prints("1")
	if out := shop.start(1, strings.NewReader("tea\n"), "chat", "--topic", "orders/eu").exits(0); out != "2 node1: tea\n" {
		t.Errorf("chat printed %q", out)
	}
	tail.prints("2 node1: tea")
	shop.start(1, nil, "publish", "no").exits(exitFailure, "nothing was sent", `must be on "orders/*"`)
	shop.start(1, nil, "tail", "--topic", "*").exits(exitFailure, `it may read only "orders/*"`)
	shop.start(1, strings.NewReader("no\n"), "chat").exits(exitFailure, `only on "orders/*"; give one topic with --topic`)
	if out := shop.start(1, nil, "status").exits(0); !strings.Contains(out, `this token works only on "orders/*" until`) {
		t.Errorf("status printed %q", out)
	}

	// Moving the expiry into the past saves waiting for it.
	file := filepath.Join(c.home(1), home.TokensFile)
	text, err := os.ReadFile(file)
	if err == nil {
		err = home.WriteFile(file, regexp.MustCompile(`expires = "[\d-]+`).ReplaceAll(text, []byte(`expires = "1971-01-01`)), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	shop.start(1, nil, "status", "--wait", "1h").exits(exitFailure, "the token expired at 1971")
	tail.exits(exitFailure, "limited to some topics", "the token expired at 1971")
	if out := c.start(1, nil, "token", "list").exits(0); !strings.Contains(out, "expired=1971") {
		t.Errorf("the list is %q", out)
	}
}
