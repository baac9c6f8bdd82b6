package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
	"github.com/bcrb-net/bcrb/proof"
)

func trustIn(n *node.Node) proof.Trust { return must(proof.ParseTrust(n.Status().Fingerprint)) }

// verifying returns a reader that looks at its other sources often, and waits for each to name a start.
func verifying(trust proof.Trust, sources ...node.Source) *VerifyingReader {
	r := NewVerifyingReader(trust, sources, VerifyOptions{})
	r.interval, r.grace = 50*time.Millisecond, time.Hour
	return r
}

// shown returns the payloads of a read, with a space after each. A follower stops after count messages.
func shown(ctx context.Context, r node.Reader, q node.Query, count int) (all string, err error) {
	for m, err := range r.Read(ctx, q) {
		if err != nil {
			return all, err
		}
		if all += string(m.Data) + " "; q.Follow && strings.Count(all, " ") == count {
			break
		}
	}
	return all, nil
}

func firstPage(t *testing.T, n *node.Node, q node.Query) proof.Page {
	for page, err := range n.Pages(testContext(t), node.PageQuery{Query: q, Filtered: true}) {
		return must(page, err)
	}
	panic("no page")
}

// A lie writes what a source sends after its first page, which is true.
type lie func(ctx context.Context, w io.Writer)

func encoded(pages ...proof.Page) (stream []byte) {
	for _, page := range pages {
		stream = msgstream.BinaryPages().AppendPage(stream, page)
	}
	return stream
}

const endOfStream = "E\x00\x00\x00\x00"

func sends(stream []byte) lie {
	return func(_ context.Context, w io.Writer) { _, _ = w.Write(append(slices.Clip(stream), endOfStream...)) }
}

func sendsForEver(stream []byte) lie {
	return func(ctx context.Context, w io.Writer) {
		for ctx.Err() == nil {
			_, _ = w.Write(stream)
		}
	}
}

// lyingSource passes every request on to n, but those for pages.
func lyingSource(t *testing.T, n *node.Node, first proof.Page, rest lie) *Client {
	c, _ := fakeNode(t, func(w http.ResponseWriter, r *http.Request) {
		if !r.URL.Query().Has("pages") {
			relay(w, r, n.Home(), 1<<20)
			return
		}
		w.Header().Set(api.HeaderGroup, n.Status().LastingID)
		_, _ = w.Write(encoded(first))
		_ = http.NewResponseController(w).Flush()
		rest(r.Context(), w)
	})
	return c
}

func TestSourcesThatLie(t *testing.T) {
	t.Parallel()
	g, stranger := nodetest.New(t, 4), nodetest.New(t, 1).Node(0)
	n, ctx := g.Node(0), testContext(t)
	say(t, stranger, "=1", "=x")
	say(t, n, "=1")
	oldEpoch := firstPage(t, n, node.Query{})
	g.Change(0)
	first, trust := firstPage(t, n, node.Query{}), trustIn(n)
	must(0, n.AwaitDelivery(ctx, must(n.PublishBatch(ctx, [][]byte{[]byte("2"), []byte("3")}))+1))
	second := firstPage(t, n, node.Query{From: 2})
	say(t, n, "a=4")
	third, filtered := firstPage(t, n, node.Query{From: 4}), firstPage(t, n, node.Query{From: 2, Topics: []string{"a"}})
	_, honest := serve(t, n)

	with := func(messages ...proof.Message) lie {
		return sends(encoded(proof.Page{Messages: messages, Statement: second.Statement}))
	}
	two, three := second.Messages[0], second.Messages[1]
	altered, renamed, huge := two, two, two
	altered.Data, renamed.Name, huge.Data = []byte("x"), "node2", make([]byte, 1<<20)
	withoutEnd := func(m proof.Message) []byte { return msgstream.Binary2().Message(nil, msgstream.NodeMessage(m)) }
	whole := encoded(second)

	for name, c := range map[string]struct {
		lie  lie
		want error // what a reader with only that source ends with
	}{
		"drops a message":             {with(three), proof.ErrForged},
		"drops the last message":      {with(two), proof.ErrForged},
		"drops a page":                {sends(encoded(third)), proof.ErrGap},
		"filters unasked":             {sends(encoded(filtered)), proof.ErrGap},
		"alters":                      {with(altered, three), proof.ErrForged},
		"renames":                     {with(renamed, three), proof.ErrForged},
		"reorders":                    {with(three, two), proof.ErrForged},
		"repeats a message":           {with(two, two, three), proof.ErrForged},
		"leaves out the statement":    {sends(encoded(proof.Page{Messages: second.Messages})), proof.ErrForged},
		"ends before the statement":   {sends(withoutEnd(two)), errLost},
		"is cut within a page":        {func(_ context.Context, w io.Writer) { _, _ = w.Write(whole[:len(whole)-9]) }, errLost},
		"ends early":                  {sends(nil), nil},
		"replays another group":       {sends(encoded(firstPage(t, stranger, node.Query{}))), proof.ErrUntrusted},
		"replays an old epoch":        {sends(encoded(oldEpoch)), proof.ErrTooEarly},
		"repeats a page for ever":     {sendsForEver(encoded(proof.Page{Messages: first.Messages, Statement: first.Statement})), ErrNoSource},
		"stalls":                      {func(ctx context.Context, _ io.Writer) { <-ctx.Done() }, ErrNoSource},
		"sends endless large ones":    {sendsForEver(withoutEnd(huge)), msgstream.ErrHugePage},
		"sends endless small ones":    {sendsForEver(bytes.Repeat(withoutEnd(two), 1000)), msgstream.ErrHugePage},
		"sends endless other records": {sendsForEver(append([]byte("z\x00\x10\x00\x00"), huge.Data...)), msgstream.ErrHugePage},
		"announces a huge record":     {sends([]byte("M\xff\xff\xff\xff")), msgstream.ErrBadRecord},
	} {
		t.Run(name, func(t *testing.T) {
			liar, ctx := lyingSource(t, n, first, c.lie), testContext(t)
			alone, both := verifying(trust, liar), verifying(trust, liar, honest)
			switch alone.interval = 0; name {
			case "stalls":
				alone.interval = 10 * time.Millisecond
			case "ends early":
				both.interval = 0 // once a source has ended, the next gets only a few intervals
			}
			got, err := shown(ctx, alone, node.Query{}, 0)
			for name == "stalls" && got == "" && ctx.Err() == nil { // the reader gave up even before the true page
				got, err = shown(ctx, alone, node.Query{}, 0)
			}
			if got != "1 " || !errors.Is(err, c.want) || err != nil && !strings.Contains(err.Error(), liar.String()) {
				t.Errorf("the liar alone showed %q, and the read ended with %v", got, err)
			}
			for _, follow := range []bool{false, true} {
				if got, err := shown(ctx, both, node.Query{Follow: follow}, 4); got != "1 2 3 4 " || err != nil {
					t.Errorf("with an honest source and follow=%v, the read showed %q, and ended with %v", follow, got, err)
				}
			}
		})
	}

	t.Run("a start in the future", func(t *testing.T) {
		ctx := testContext(t)
		liar, _ := fakeNode(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set(api.HeaderOrigin, "any")
			_, _ = w.Write(msgstream.Binary2().Checkpoint(nil, node.Place{Next: 1, Cursor: node.Cursor{n.ID(): 1000}}))
		})
		for want, q := range map[string]node.Query{"4 ": {Last: 1}, "1 2 3 4 ": {}} {
			if got, err := shown(ctx, verifying(trust, liar, honest), q, 0); got != want || err != nil {
				t.Errorf("%+v showed %q, and ended with %v", q, got, err)
			}
		}
		if got, err := shown(ctx, verifying(trust, liar, honest), node.Query{From: 1}, 0); got != "1 2 3 4 " || err != nil {
			t.Errorf("a read from the very beginning showed %q, and ended with %v", got, err)
		}
		if _, err := shown(ctx, verifying(trust, liar), node.Query{From: 2}, 0); !strings.Contains(fmt.Sprint(err), "lies after index 2") {
			t.Errorf("a read from an index ended with %v", err)
		}
	})

	t.Run("the proof of another message", func(t *testing.T) {
		liar, _ := fakeNode(t, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(must(n.Prove(testContext(t), n.ID(), 1)).Marshal())
		})
		if _, err := liar.Prove(testContext(t), n.ID(), 2); !strings.Contains(fmt.Sprint(err), "another message") {
			t.Errorf("got %v", err)
		}
	})
}

// A staleSource gives a false start for its first few reads.
type staleSource struct {
	node.Source
	start node.Cursor
	lies  atomic.Int32
}

func (s *staleSource) Read(ctx context.Context, q node.Query) iter.Seq2[node.Message, error] {
	if s.lies.Add(-1) < 0 {
		return s.Source.Read(ctx, q)
	}
	return func(yield func(node.Message, error) bool) {
		yield(node.Message{}, q.Checkpoint(node.Place{Next: 1, Cursor: s.start}))
	}
}

func TestAFalseStartCannotHideASenderInAnOrderedGroup(t *testing.T) {
	t.Parallel()
	g, ctx := nodetest.NewWithOrder(t, 2, keys.TotalOrder), testContext(t)
	say(t, g.Node(1), "=1")
	say(t, g.Node(0), "=2")
	liar := &staleSource{Source: g.Node(0), start: node.Cursor{g.Node(1).ID(): 1000}}
	liar.lies.Store(1)
	if got, err := shown(ctx, verifying(trustIn(g.Node(0)), liar), node.Query{}, 0); got != "" || !errors.Is(err, proof.ErrGap) {
		t.Errorf("the read showed %q, and ended with %v", got, err)
	}

	// This start is too early for one sender only, so it is no place in the order either.
	say(t, g.Node(0), "=3")
	liar.start = node.Cursor{g.Node(0).ID(): 2}
	liar.lies.Store(1)
	if _, err := shown(ctx, verifying(trustIn(g.Node(0)), liar, g.Node(0)), node.Query{From: node.Live}, 0); err != nil {
		t.Errorf("beside an honest source, the liar ended the read with %v", err)
	}
}

func TestAStartThatIsTooEarly(t *testing.T) {
	t.Parallel()
	n, ctx := nodetest.New(t, 1, node.WithRetain(node.MinRetain)).Node(0), testContext(t)
	stale := func(lies int32) node.Source {
		s := &staleSource{Source: n}
		s.lies.Store(lies)
		return s
	}
	say(t, n, "=1")
	r, noted := verifying(trustIn(n), stale(1)), false
	r.opts.OnUnprovenStart = func(node.Cursor) { noted = true }
	if got, err := shown(ctx, r, node.Query{From: node.Live}, 0); got != "1 " || err != nil || !noted {
		t.Errorf("a false end of the history showed %q, and ended with %v; noted: %v", got, err, noted)
	}
	await(t, "the first message is pruned", func() bool {
		say(t, n, "="+strings.Repeat("x", node.MinRetain/4))
		return n.Status().Oldest > 1
	})
	say(t, n, "=last")
	for _, sources := range [][]node.Source{{stale(1)}, {stale(1000), n}} {
		if got, err := shown(ctx, verifying(trustIn(n), sources...), node.Query{Last: 1}, 0); got != "last " || err != nil {
			t.Errorf("%d sources showed %.20q, and ended with %v", len(sources), got, err)
		}
	}
}

func TestAFollowerOutlivesItsSources(t *testing.T) {
	t.Parallel()
	g, ctx := nodetest.New(t, 4), testContext(t)
	_, stopping := serveRemotely(t, g.Node(0), false)
	_, leaving := serve(t, g.Node(1))
	_, staying := serveRemotely(t, g.Node(2), true)
	first := trustIn(g.Node(2))
	r := verifying(first, stopping, leaving, staying)
	r.interval = time.Hour // so that only a failure moves the reader on, and no quicker source overtakes the leaver
	var left bool
	r.opts.OnSource = func(source int, err error) { left = left || source == 1 && errors.Is(err, node.ErrLeft) }
	r.opts.OnUnprovenStart = func(node.Cursor) { t.Error("the very beginning is proven") }
	var saved node.Place
	q := node.Query{Follow: true, Topics: []string{"a"}, Checkpoint: func(p node.Place) error { saved = p; return nil }}
	steps := []func(){
		func() { g.Stop(0) },
		func() { g.Start(0); g.Change(0, 1) },
		func() {},
	}
	say(t, g.Node(3), "a=0", "b=unwanted")
	var seen int
	for m, err := range r.Read(ctx, q) {
		if string(must(m, err).Data) != fmt.Sprint(seen) {
			t.Fatalf("message %d is %q", seen, m.Data)
		}
		if seen == len(steps) {
			break
		}
		steps[seen]()
		seen++
		say(t, g.Node(3), fmt.Sprint("a=", seen))
	}
	status := g.Node(2).Status()
	if !left || saved.Trust != status.GroupID || saved.Group != status.LastingID {
		t.Fatalf("the reader was told of the leaver: %v; it saved %+v", left, saved)
	}

	// The last page was not finished, so its message comes again.
	resumed := verifying(must(proof.ParseTrust(saved.Trust)), staying)
	if got, err := shown(ctx, resumed, node.Query{After: saved.Cursor, Group: saved.Group, Topics: q.Topics}, 0); got != "3 " || err != nil {
		t.Errorf("the resumed read showed %q, and ended with %v", got, err)
	}
	_, err := shown(ctx, verifying(first, stopping, leaving), node.Query{Follow: true}, 1)
	if !errors.Is(err, ErrNoSource) || !errors.Is(err, ErrNotRunning) || !errors.Is(err, node.ErrLeft) {
		t.Errorf("with no good source, the read ended with %v", err)
	}
}

func TestProofsAndPagesWithAScopedToken(t *testing.T) {
	t.Parallel()
	g, ctx := nodetest.New(t, 2), testContext(t)
	n := g.Node(0)
	s, owner := serve(t, n, server.WithNetwork(server.Network{Addr: "127.0.0.1:0"}))
	token := must(home.AddScopedToken(ctx, n.Home(), "scoped", home.Scope{Topics: []string{"a/*"}}, home.Read))
	scoped, trust := must(NewRemote(s.URL(), token)), trustIn(n)
	say(t, n, "a/x=1", "b=secret", "a/y=3", "b=secret")

	// Each statement names its filter. An unscoped reader gets the page that all share.
	for c, wantFilter := range map[*Client]bool{scoped: true, owner: false} {
		var starts []node.Cursor
		var warning string
		r := NewVerifyingReader(trust, []node.Source{c}, VerifyOptions{
			OnUnprovenStart: func(start node.Cursor) { starts = append(starts, start) },
			OnWarning:       func(text string) { warning = text },
		})
		var got string
		for page, err := range r.Pages(ctx, node.Query{Last: 1, Topics: []string{"a/y"}}) {
			for _, m := range must(page, err).Messages {
				got += string(m.Data)
			}
			if evidence := string(encoded(page.Evidence)); strings.Contains(evidence, `topics "a/y"`) != wantFilter || strings.Contains(evidence, "secret") == wantFilter {
				t.Errorf("%v sent %q", c, evidence)
			}
		}
		if got != "3" || !reflect.DeepEqual(starts, []node.Cursor{{n.ID(): 2}}) || !strings.Contains(warning, "f = 0") {
			t.Errorf("%v showed %q from %v, with the warning %q", c, got, starts, warning)
		}
	}
	for page, err := range owner.Pages(ctx, node.PageQuery{Query: node.Query{Topics: []string{"a/x"}}, Filtered: true}) {
		if len(must(page, err).Messages) != 1 || page.Start == nil {
			t.Errorf("a page that was asked to be filtered is %+v", page)
		}
	}
	for _, topics := range [][]string{nil, {"b"}, {"a*"}} {
		if got, err := shown(ctx, verifying(trust, scoped), node.Query{Topics: topics}, 0); got != "" || !errors.Is(err, ErrForbidden) {
			t.Errorf("the topics %q showed %q, and ended with %v", topics, got, err)
		}
	}

	p := must(scoped.Prove(ctx, n.ID(), 3))
	if _, err := p.Verify(trust); err != nil || string(p.Message.Data) != "3" {
		t.Errorf("the proof of %q gave %v", p.Message.Data, err)
	}
	if _, err := scoped.Prove(ctx, n.ID(), 2); !errors.Is(err, ErrForbidden) {
		t.Errorf("a proof outside the scope gave %v", err)
	}
	brief, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if _, err := scoped.Prove(brief, n.ID(), 5); !errors.Is(err, node.ErrNotDelivered) && !errors.Is(err, brief.Err()) {
		t.Errorf("a proof of no message gave %v", err)
	}
}

func TestANodeWithoutProofsSaysSo(t *testing.T) {
	old, _ := fakeNode(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == api.PathProof {
			writeError(w, fmt.Errorf(`%w: "/v1/proof" is not a path here`, api.ErrNotFound))
		} else {
			writeError(w, fmt.Errorf(`%w: unknown parameter "pages"`, api.ErrBadRequest))
		}
	})
	_, proving := old.Prove(t.Context(), "id", 1)
	_, reading := shown(t.Context(), verifying(proof.TrustID([32]byte{}), old), node.Query{After: node.Cursor{}}, 0)
	if !errors.Is(proving, errNoProofs) || !errors.Is(reading, errNoProofs) {
		t.Errorf("got %v and %v", proving, reading)
	}
}
