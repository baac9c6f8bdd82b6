//go:build unix

package server

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/proof"
)

// scopedToken makes a token with every right, and returns its secret.
func (s *testServer) scopedToken(name string, scope home.Scope) string {
	return must(home.AddScopedToken(s.t.Context(), s.dir, name, scope, home.Read, home.Publish))
}

func onlyTopics(patterns ...string) home.Scope { return home.Scope{Topics: patterns} }

func TestScopedTokenReadsOnlyItsTopics(t *testing.T) {
	s := readyServer(t).start()
	secret := s.scopedToken("orders", onlyTopics("orders/*", "news"))
	s.say("orders/eu=one", "pay=hidden", "news=two", "=hidden", "orders/us=three", "orders=hidden", "newsroom=hidden")
	cursor := s.node.ID().String() + ":1"
	for query, want := range map[string]string{
		"":                           "one two three",
		"topic=orders/*":             "one three",
		"topic=orders/e*&topic=news": "one two",
		"last=2":                     "two three",
		"from=2&limit=1":             "two",
		"after=" + cursor:            "two three",
		"from=6&checkpoints=true":    "<5/6> <7/8>",
	} {
		r := s.ask(secret, "GET /v1/messages?"+query).gets(200)
		if got := summarize(r.rest()); got != want {
			t.Errorf("%s gave %s", query, got)
		}
		if warning := r.header.Get(api.HeaderWarning); strings.Contains(warning, "limited") == strings.Contains(query, "topic") {
			t.Errorf("%s has the warning %q", query, warning)
		}
	}
	for _, format := range []string{"binary", "binary2", "sse&limit=2"} {
		text := s.ask(secret, "GET /v1/messages?from=2&format="+format, api.HeaderLastEvent+": "+cursor).gets(200).rest()
		if strings.Contains(text, "hidden") || !strings.Contains(text, "two") || !strings.Contains(text, "three") {
			t.Errorf("%s gave %q", format, text)
		}
	}
	for _, query := range []string{"*", "", "pay", "orders*", "news*", "news&topic=pay", "pay&last=1", "pay&format=sse"} {
		header := s.ask(secret, "GET /v1/messages?topic="+query).isRefused("forbidden", `only "orders/*" or "news"`)
		if !strings.Contains(header.Get("WWW-Authenticate"), "insufficient_scope") || header.Get(api.HeaderDelivered) != "" {
			t.Errorf("%s has the header %v", query, header)
		}
	}
	s.ask(secret, "HEAD /v1/messages?topic=pay&last=1").gets(403)
	s.ask(secret, "GET /v1/messages?topic=a**").isRefused("bad_request", "not a valid topic")

	for i, c := range []struct {
		scope home.Scope
		count int
	}{{onlyTopics(""), 1}, {onlyTopics("*"), 7}, {home.Scope{Expires: time.Now().Add(day)}, 7}} {
		remote := must(client.NewRemote("http://"+s.addr, s.scopedToken(fmt.Sprint("other", i), c.scope)))
		if got := must(testgroup.Collect(remote.Read(testContext(t), node.Query{}))); len(got) != c.count {
			t.Errorf("a token that works %s read %d messages", c.scope, len(got))
		}
		remote.Close()
	}

	// Narrowing a scope by hand ends the streams that began under the wider one.
	stream, path := s.follow(secret), filepath.Join(s.dir, home.TokensFile)
	s.write(path, bytes.Replace(must(os.ReadFile(path)), []byte(`"orders/*", `), nil, 1))
	must(0, s.owner.ReloadTokens(testContext(t)))
	s.say("orders/eu=hidden")
	if line, err := stream.body.ReadString('\n'); err == nil {
		t.Errorf("the stream went on with %s", line)
	}
}

func TestScopedTokenPublishesOnlyOnItsTopics(t *testing.T) {
	s := readyServer(t).start()
	first, second := s.scopedToken("first", onlyTopics("orders/*")), s.scopedToken("second", onlyTopics("orders/eu"))
	post := func(secret, target, key, body string) *testConn {
		return s.ask(secret, "POST "+target, fmt.Sprint("Content-Length: ", len(body)), api.HeaderKey+": "+key).say(body)
	}
	for _, target := range []string{"/v1/messages", "/v1/messages?topic=orders", "/v1/batches?topic=", "/v1/batches?topic=pay"} {
		post(first, target, "k", "\x00\x00\x00\x00").isRefused("forbidden", `must be on "orders/*"`)
	}
	post(first, "/v1/messages?topic=orders/eu&topic=pay", "k", "tea").isRefused("bad_request", "give it once")

	for i, c := range []struct {
		secret, topic, key string
		seq                int
	}{
		{s.secret, "pay", "k", 1},
		{first, "orders/eu", "k", 2}, // it does not learn that another topic has this key
		{first, "orders/eu", `"k"`, 2},
		{second, "orders/eu", "k", 2}, // a retry is safe with a new token
		{first, "orders/us", "k", 3},
		{first, "orders/eu", "next", 4},
		{s.secret, "pay", "next", 5}, // nor has it used this key up
		{s.scopedToken("timed", home.Scope{Expires: time.Now().Add(day)}), "pay", "k", 1},
	} {
		if got := post(c.secret, "/v1/messages?topic="+c.topic, c.key, "tea").gets(200).rest(); got != fmt.Sprintf("{\"seq\":%d}\n", c.seq) {
			t.Errorf("request %d got %s", i, got)
		}
	}
	post(second, "/v1/messages?topic=orders/eu", "k", "milk").isRefused("key_reused", `"k" stands for other bytes`)
	post(second, "/v1/batches?topic=orders/eu", "batch", "\x00\x00\x00\x00").gets(200)
	s.ask(second, "GET /v1/delivery?seq=6").gets(200)
	s.ask(second, "GET /v1/delivery?seq=7&timeout=1ms").isRefused("timeout", "published only 6")
}

// A prover counts the proofs that the server asks of its node.
type prover struct {
	*node.Node
	proofs atomic.Int32
	pruned atomic.Bool // the node pretends to keep no messages
}

func (p *prover) Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	p.proofs.Add(1)
	return p.Node.Prove(ctx, sender, seq)
}

func (p *prover) Read(ctx context.Context, q node.Query) iter.Seq2[node.Message, error] {
	if p.pruned.Load() && q.After != nil {
		return func(yield func(node.Message, error) bool) { yield(node.Message{}, node.ErrPruned) }
	}
	return p.Node.Read(ctx, q)
}

func TestScopedTokenProvesOnlyItsTopics(t *testing.T) {
	s := readyServer(t).start()
	secret, p := s.scopedToken("news", onlyTopics("news")), &prover{Node: s.node}
	s.server.setNode(p)
	s.say("news=one", "pay=hidden", "news=two")
	for _, pruned := range []bool{false, true} {
		p.pruned.Store(pruned)
		s.ask(secret, "GET /v1/proof?sender=node1&seq=2").isRefused("forbidden", `must be on "news"`)
		if asked := p.proofs.Load() > 0; asked != pruned {
			t.Errorf("the members were asked to sign: %v; the message is pruned: %v", asked, pruned)
		}
		s.ask(secret, "GET /v1/proof?sender=node1&seq=3").gets(200)
		p.proofs.Store(0)
	}
	s.ask(secret, "GET /v1/messages?pages=true").isRefused("forbidden", "must ask for those topics")
	line := s.ask(secret, "GET /v1/messages?pages=true&topic=news").gets(200).rest()
	if got := verifyLine(s.verifier("news"), line); got != "onetwo" || strings.Contains(line, "hidden") {
		t.Errorf("%s proves %q", line, got)
	}
}

func TestExpiryEndsATokensRequests(t *testing.T) {
	inVirtualTime(t, func(t *testing.T, s *testServer) {
		// The expiry falls between two polls of the token file, which only a file written by hand can say.
		end, path := time.Now().Add(20*time.Second+s.limits.tokenPoll/2).UTC(), filepath.Join(s.dir, home.TokensFile)
		secret := s.scopedToken("brief", home.Scope{Expires: end})
		s.write(path, bytes.Replace(must(os.ReadFile(path)), []byte(home.FormatTokenTime(end)), []byte(end.Format(time.RFC3339Nano)), 1))
		doomed, spared := s.follow(secret), s.follow(s.secret)
		s.carries(doomed, spared)
		waiting := []*testConn{
			s.ask(secret, "GET /v1/delivery?seq=9&timeout=1h"),
			s.ask(secret, "POST /v1/messages", "Content-Length: 5").say("half"),
		}
		s.isCut(doomed)
		if late := time.Since(end); late < 0 || late > 100*time.Millisecond {
			t.Errorf("the stream ended %v after the expiry", late)
		}
		says := "the token expired at " + home.FormatTokenTime(end)
		for _, v := range append(waiting, s.ask(secret, "GET /v1/messages"), s.ask(secret, "GET /v1/status")) {
			if got := v.isRefused("unauthorized", says).Get("WWW-Authenticate"); !strings.Contains(got, "invalid_token") {
				t.Errorf("the challenge is %q", got)
			}
		}
		s.carries(spared)
	})
}

func TestExpiryFollowsAClockThatIsSetForward(t *testing.T) {
	s := readyServer(t).start()
	remote := must(client.NewRemote("http://"+s.addr, s.scopedToken("monthly", home.Scope{Expires: time.Now().Add(30 * day)})))
	defer remote.Close()
	ended := make(chan error, 1)
	go func() { ended <- remote.AwaitDelivery(testContext(t), 1) }()
	await(t, "the request waits", func() bool { return s.requests() == 1 })
	if ending := s.network().tokens.revoked(time.Now().Add(31 * day)); len(ending) != 1 {
		t.Fatalf("%d requests were revoked", len(ending))
	}
	if err := <-ended; !errors.Is(err, client.ErrUnauthorized) || client.IsTemporary(err) || !strings.Contains(err.Error(), "expired") {
		t.Errorf("the client got %v", err)
	}
}

func TestScopedTokenIsShownNoAddress(t *testing.T) {
	s := newTestServer(t, nodetest.New(t, 2).Node(0)).start()
	secrets := []string{s.scopedToken("topics", onlyTopics("a")), s.scopedToken("timed", home.Scope{Expires: time.Now().Add(day)})}
	check := func(request string, status int) {
		t.Helper()
		for _, secret := range append(secrets, s.secret) { // the plain token is last, to show that its answer has not been changed
			if text := s.ask(secret, request).gets(status).rest(); strings.Contains(text, "/ip4/") != (secret == s.secret) {
				t.Errorf("%s gave %s", request, text)
			}
		}
	}
	check("GET /v1/status", 200)
	var report api.Report
	must(0, json.Unmarshal([]byte(s.ask(secrets[0], "GET /v1/status").gets(200).rest()), &report))
	if !reflect.DeepEqual(report.Scope, &api.Scope{Topics: []string{"a"}}) || !report.Ready {
		t.Errorf("the status is %+v", report)
	}

	(&Standby{Server: s.server}).SetJoinProgress(node.JoinProgress{Change: "waiting for node2 (/ip4/127.0.0.1/tcp/1: connection refused)"})
	check("GET /v1/status", 200)
	for _, request := range []string{"GET /v1/messages", "GET /v1/epochs", "GET /v1/delivery?seq=1", "POST /v1/messages?topic=a"} {
		check(request, 503)
	}
}

// fillTexts gives every list in v one element, and sets every text to its own path. It returns the paths.
func fillTexts(v reflect.Value, path string) (paths []string) {
	switch v.Kind() {
	case reflect.String:
		v.SetString("<" + path + ">")
		return []string{path}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return fillTexts(v.Elem(), path)
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		return fillTexts(v.Index(0), path)
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() && field.Type != reflect.TypeFor[peer.ID]() {
				paths = append(paths, fillTexts(value, strings.TrimPrefix(path+"."+field.Name, "."))...)
			}
		}
	case reflect.Map, reflect.Interface, reflect.Array:
		panic("fillTexts cannot fill " + path)
	}
	return paths
}

// Whoever adds a text to the status must either remove it in redactReport, or list it here.
func TestScopedStatusHasOnlyNamesAndFixedWords(t *testing.T) {
	harmless := []string{
		"Status.Group", "Status.GroupID", "Status.Fingerprint", "Status.Name", "Status.LastingID", "Status.CopyWaitingFor", "Status.Rejoining",
		"Status.Members.Name", "Status.Members.HeldBack", "Ceremony.Waiting.Name",
		"Status.Proposals.Fingerprint", "Status.Proposals.Joining", "Status.Proposals.Leaving", "Status.Proposals.Approved",
		"Status.Proposals.Stage", "Status.Proposals.WaitingFor.Name", "Status.Order", "Status.Proposals.Order",
	}
	var report api.Report
	paths := fillTexts(reflect.ValueOf(&report).Elem(), "")
	textOf := func(r api.Report) string {
		var text strings.Builder
		encoder := json.NewEncoder(&text)
		encoder.SetEscapeHTML(false)
		must(0, encoder.Encode(r))
		return text.String()
	}
	before := textOf(report)
	shown := textOf(scope{onlyTopics("a")}.redactReport(report))
	for _, path := range paths {
		if isShown := strings.Contains(shown, "<"+path+">"); isShown != slices.Contains(harmless, path) {
			t.Errorf("%s is shown to a scoped token: %v", path, isShown)
		}
	}
	if textOf(report) != before {
		t.Error("the original was changed")
	}
}
