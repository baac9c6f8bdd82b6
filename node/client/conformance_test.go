package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// A member is the interface through which the conformance tests use a node or a client.
type member interface {
	node.Publisher
	node.Reader
}

type conformanceTest func(t *testing.T, ctx context.Context, g *nodetest.Group, m member)

// A verifyingMember publishes through a client, and reads through a verifying reader.
type verifyingMember struct {
	node.Publisher
	*VerifyingReader
}

// conformInReading is like conform, and also runs the test on a [VerifyingReader].
func conformInReading(t *testing.T, test conformanceTest, opts ...node.Option) {
	conform(t, 1, test, opts...)
	t.Run("verifying", func(t *testing.T) {
		g := nodetest.New(t, 1, opts...)
		_, c := serve(t, g.Node(0))
		test(t, testContext(t), g, verifyingMember{c, NewVerifyingReader(trustIn(g.Node(0)), []node.Source{c}, VerifyOptions{})})
	})
}

// conform runs a test of [node.Publisher] and [node.Reader] on each implementation of them. Each run gets a
// new group of the given size, and reaches the group's first node through m. The test should use g only for
// its setup and for comparison.
func conform(t *testing.T, size int, test conformanceTest, opts ...node.Option) {
	t.Parallel()
	for name, reach := range map[string]func(*testing.T, *node.Node) member{
		"embedded": func(_ *testing.T, n *node.Node) member { return n },
		"socket":   func(t *testing.T, n *node.Node) member { _, c := serve(t, n); return c },
		"HTTP":     func(t *testing.T, n *node.Node) member { _, c := serveRemotely(t, n, false); return c },
		"HTTPS":    func(t *testing.T, n *node.Node) member { _, c := serveRemotely(t, n, true); return c },
	} {
		t.Run(name, func(t *testing.T) {
			g := nodetest.New(t, size, opts...)
			test(t, testContext(t), g, reach(t, g.Node(0)))
		})
	}
}

func TestConformanceOfMessages(t *testing.T) {
	conformInReading(t, func(t *testing.T, ctx context.Context, g *nodetest.Group, m member) {
		if got := must(collect(m.Read(ctx, node.Query{}))); len(got) > 0 {
			t.Fatalf("an empty history gave %v", got)
		}
		sent := [][]byte{bytes.Repeat([]byte{0xfe}, node.MaxMessageSize), {}, []byte("a\nb"), []byte("last")}
		if seq, first := must(m.Publish(ctx, sent[0])), must(m.PublishBatch(ctx, sent[1:])); seq != 1 || first != 2 {
			t.Fatalf("the seqs are %d and %d", seq, first)
		}
		must(0, m.AwaitDelivery(ctx, 4))
		got := must(collect(m.Read(ctx, node.Query{})))
		if !slices.EqualFunc(got, sent, func(m node.Message, data []byte) bool { return bytes.Equal(m.Data, data) }) {
			t.Fatalf("%d messages came back, or other bytes", len(got))
		}
		for i, own := range g.Await(0, 4) {
			want := node.Message{Index: uint64(i + 1), Sender: g.Node(0).ID(), Name: "node1", Seq: uint64(i + 1), Time: own.Time}
			if got[i].Data = nil; !reflect.DeepEqual(got[i], want) || own.Time.IsZero() {
				t.Errorf("got %+v, want %+v", got[i], want)
			}
		}

		following, stop := context.WithCancel(ctx)
		defer stop()
		live := m.Messages(following, node.Live)
		say(t, m, "=between the call and the loop")
		var seen []string
		for message, err := range live {
			seen = append(seen, fmt.Sprint(message.Index, " ", errors.Is(err, context.Canceled)))
			stop()
		}
		if !slices.Equal(seen, []string{"5 false", "0 true"}) {
			t.Errorf("a follower of new messages that then gave up saw %q", seen)
		}
	})
}

func TestConformanceOfKeysAndRefusals(t *testing.T) {
	conform(t, 1, func(t *testing.T, ctx context.Context, g *nodetest.Group, m member) {
		longest := strings.Repeat("k", 255)
		for i, forms := range [][]string{{`"order-17"`, `order-17`}, {`a"b\c`, `"a\"b\\c"`}, {`"` + longest + `"`, longest}, {`"order-17`}} {
			for _, key := range forms {
				e := node.Envelope{Topic: "a", Key: key}
				if seq, own := must(m.PublishWith(ctx, e, nil)), must(g.Node(0).PublishWith(ctx, e, nil)); seq != uint64(i+1) || own != seq {
					t.Errorf("the key %s got seq %d, and at the node %d", key, seq, own)
				}
			}
		}
		for name, c := range map[string]struct {
			envelope node.Envelope
			payloads [][]byte
			want     error // nil means any error
		}{
			"a key with other bytes":   {node.Envelope{Topic: "a", Key: longest}, [][]byte{{1}}, node.ErrKeyReused},
			"a key with another topic": {node.Envelope{Topic: "b", Key: longest}, [][]byte{nil}, node.ErrKeyReused},
			"too large a message":      {payloads: [][]byte{make([]byte, node.MaxMessageSize+1)}, want: node.ErrTooLarge},
			"too large a batch":        {payloads: [][]byte{make([]byte, node.MaxBatchSize), {1}}, want: node.ErrTooLarge},
			"too many messages":        {payloads: make([][]byte, node.MaxBatchMessages+1), want: node.ErrTooLarge},
			"no message":               {},
			"too long a key":           {node.Envelope{Key: `"k` + longest + `"`}, [][]byte{nil}, nil},
			"a line break in a key":    {node.Envelope{Key: "a\r\nX: y"}, [][]byte{nil}, nil},
			"a filter as a topic":      {node.Envelope{Topic: "a*"}, [][]byte{nil}, nil},
		} {
			if _, err := m.PublishWith(ctx, c.envelope, c.payloads...); err == nil || errors.Is(err, node.ErrUnknownOutcome) || !errors.Is(err, cmp.Or(c.want, err)) {
				t.Errorf("%s gave %v", name, err)
			}
		}
		if seq := must(m.Publish(ctx, nil)); seq != 5 {
			t.Errorf("after the refusals came seq %d", seq)
		}
	})
}

func TestConformanceOfQueries(t *testing.T) {
	conformInReading(t, func(t *testing.T, ctx context.Context, g *nodetest.Group, m member) {
		say(t, m, "=1", "a/x=2", "b=3", "a/y=4", "b=5")
		id, group, origin := g.Node(0).ID(), g.Node(0).Status().LastingID, g.Node(0).Origin()
		g.Change(0) // the ID, the group and the origin must all survive a change
		// Each expected result lists the first checkpoint, the messages and the last checkpoint. A checkpoint
		// is written <SEQ/NEXT>.
		for want, q := range map[string]node.Query{
			"<0/1> =1 a/x=2 b=3 a/y=4 b=5 <5/6>": {},
			"<2/3> b=3 a/y=4 b=5 <5/6>":          {From: 3, Origin: origin},
			"<5/6> <5/6>":                        {From: node.Live},
			"<3/4> a/y=4 b=5 <5/6>":              {Last: 2},
			"<1/2> a/x=2 a/y=4 <5/6>":            {Last: 2, Topics: []string{"a/*"}},
			"<0/1> =1 b=3 b=5 <5/6>":             {Topics: []string{"", "b"}},
			"<4/5> b=5 <5/6>":                    {After: node.Cursor{id: 4}, Group: group},
			"<9/6> <9/6>":                        {After: node.Cursor{id: 9}},
		} {
			var places []node.Place // checked only at the end, to show that the reader does not reuse a cursor
			q.Checkpoint = func(p node.Place) error { places = append(places, p); return nil }
			var got string
			for _, message := range must(collect(m.Read(ctx, q))) {
				got += fmt.Sprintf("%s=%s ", message.Topic, message.Data)
			}
			first, last := places[0], places[len(places)-1]
			got = fmt.Sprintf("<%d/%d> %s<%d/%d>", first.Cursor[id], first.Next, got, last.Cursor[id], last.Next)
			wantOrigin := origin
			if _, verifies := m.(verifyingMember); verifies { // its checkpoints have no index
				want, wantOrigin = regexp.MustCompile(`/\d>`).ReplaceAllString(want, "/0>"), ""
			}
			if got != want || last.Group != group || last.Origin != wantOrigin || last.Pruned != 0 {
				t.Errorf("got %s and %+v, want %s", got, last, want)
			}
		}
		enough := errors.New("enough")
		for says, c := range map[string]struct {
			query node.Query
			want  error // nil means any error
		}{
			"only one of":    {node.Query{From: 1, Last: 1}, nil},
			"one start":      {node.Query{From: node.Live, After: node.Cursor{}}, nil},
			"after and last": {node.Query{Last: 1, After: node.Cursor{}}, nil},
			"topic":          {node.Query{Topics: []string{"*a"}}, nil},
			"another group":  {node.Query{After: node.Cursor{}, Group: strings.Repeat("0", len(group))}, node.ErrOtherGroup},
			"another node":   {node.Query{From: 1, Origin: origin + "x"}, node.ErrOtherOrigin},
			"enough":         {node.Query{Follow: true, Checkpoint: func(node.Place) error { return enough }}, enough},
		} {
			if got, err := collect(m.Read(ctx, c.query)); len(got) > 0 || !strings.Contains(fmt.Sprint(err), says) || !errors.Is(err, cmp.Or(c.want, err)) {
				t.Errorf("%+v gave %d messages and %v", c.query, len(got), err)
			}
		}
	})
}

func TestConformanceAfterPruning(t *testing.T) {
	conformInReading(t, func(t *testing.T, ctx context.Context, g *nodetest.Group, m member) {
		await(t, "the first message is pruned", func() bool {
			say(t, m, "="+strings.Repeat("x", node.MinRetain/4))
			return g.Node(0).Status().Oldest > 1
		})
		for _, q := range []node.Query{{From: 1}, {From: 1, Follow: true}, {After: node.Cursor{}}} {
			if _, err := collect(m.Read(ctx, q)); !errors.Is(err, node.ErrPruned) {
				t.Errorf("%+v gave %v", q, err)
			}
		}
		if _, err := collect(m.Read(ctx, node.Query{From: 1, Origin: "another"})); !errors.Is(err, node.ErrOtherOrigin) {
			t.Errorf("another node's index gave %v", err)
		}
		var first node.Place
		enough := errors.New("enough")
		_, err := collect(m.Read(ctx, node.Query{Checkpoint: func(p node.Place) error { first = p; return enough }}))
		if !errors.Is(err, enough) || first.Pruned == 0 || first.Cursor[g.Node(0).ID()] != first.Pruned || first.Trust == "" && first.Next != first.Pruned+1 {
			t.Errorf("a read of all that is kept began at %+v, and ended with %v", first, err)
		}
	}, node.WithRetain(node.MinRetain))
}

// A member that has lost its quorum accepts a few messages, and then makes publishers wait.
func TestConformanceOfGivingUp(t *testing.T) {
	conform(t, 2, func(t *testing.T, ctx context.Context, g *nodetest.Group, m member) {
		g.Stop(1)
		var last uint64
		var err error
		for err == nil {
			brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
			var seq uint64
			seq, err = m.Publish(brief, nil)
			last = max(last, seq)
			cancel()
		}
		if !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, node.ErrUnknownOutcome) {
			t.Errorf("got %v, want a plain timeout", err)
		}
		g.Start(1)
		if seq := must(m.Publish(ctx, nil)); seq != last+1 {
			t.Errorf("after seq %d and one that was given up came %d", last, seq)
		}
	})
}

func TestConformanceAtAMemberThatHasLeft(t *testing.T) {
	conform(t, 2, func(t *testing.T, ctx context.Context, g *nodetest.Group, m member) {
		say(t, m, "=last words")
		g.Change(0, 0)
		if got, err := collect(m.Messages(ctx, 0)); len(got) != 1 || !errors.Is(err, node.ErrLeft) {
			t.Errorf("a follower got %v, %v", got, err)
		}
		if _, err := m.Publish(ctx, nil); !errors.Is(err, node.ErrLeft) {
			t.Errorf("publishing gave %v", err)
		}
		must(0, m.AwaitDelivery(ctx, 1))
		must(collect(m.Read(ctx, node.Query{})))
	})
}
