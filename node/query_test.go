package node_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func cursorOver(messages []node.Message) node.Cursor {
	c := node.Cursor{}
	for _, m := range messages {
		c.Advance(m)
	}
	return c
}

// publishConcurrently makes the first members publish at the same time, so that their orders of delivery
// differ.
func publishConcurrently(t *testing.T, g *nodetest.Group, members, calls int) {
	var publishing sync.WaitGroup
	for i := range members {
		publishing.Go(func() {
			rng := rand.New(rand.NewPCG(1, uint64(i)))
			for range calls {
				e := node.Envelope{Topic: []string{"", "a", "a/b", "b"}[rng.IntN(4)]}
				if _, err := g.Node(i).PublishWith(t.Context(), e, make([][]byte, 1+rng.IntN(9))...); err != nil {
					t.Error(err)
				}
			}
			if err := g.Node(i).AwaitDelivery(t.Context(), g.Node(i).Status().Published); err != nil {
				t.Error(err)
			}
		})
	}
	publishing.Wait()
}

// selectedBy returns the messages of history that q should select. It is the reference for the real reader.
func selectedBy(q node.Query, history []node.Message) []node.Message {
	selected := slices.DeleteFunc(slices.Clone(history), func(m node.Message) bool {
		return m.Index < q.From || m.Seq <= q.After[m.Sender] || !topic.Filter(q.Topics).Selects(m.Topic)
	})
	if q.Last > 0 && q.Last < uint64(len(selected)) {
		selected = selected[uint64(len(selected))-q.Last:]
	}
	return selected
}

func sameMessages(a, b []node.Message) bool {
	return slices.EqualFunc(a, b, func(a, b node.Message) bool { return a.Index == b.Index && a.Seq == b.Seq && a.Topic == b.Topic })
}

// The history has two epochs and the messages of a removed member. One of the readers is a newcomer that has
// copied it.
func TestQueriesSelectWhatTheyDefine(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 4)
	publishConcurrently(t, g, 4, 25)
	g.Change(1, 3)
	publishConcurrently(t, g, 3, 10)
	pair, err := g.Node(0).PublishBatch(t.Context(), [][]byte{[]byte("one"), []byte("batch")})
	if err != nil {
		t.Fatal(err)
	}
	total := g.Node(3).Status().Published
	for i := range 3 {
		total += g.Node(i).Status().Published
	}
	members, rng := []int{0, 1, 2, 4}, rand.New(rand.NewPCG(2, 2))
	histories := map[int][]node.Message{}
	for _, i := range members {
		histories[i] = g.Await(i, int(total))
	}
	// How the other messages fall into batches depends on timing, but this cursor is surely inside one.
	checkQuery(t, g.Node(0), node.Query{After: node.Cursor{g.Node(0).ID(): pair}}, histories[0])
	for range 300 {
		i, other := members[rng.IntN(4)], members[rng.IntN(4)]
		q := node.Query{Topics: [][]string{nil, {""}, {"a*"}, {"a/b", "b"}, {"none"}}[rng.IntN(5)]}
		switch rng.IntN(4) {
		case 0:
			q.From = rng.Uint64N(total + 3)
		case 1:
			q.Last = []uint64{1, 1 + rng.Uint64N(total), math.MaxUint64}[rng.IntN(3)]
		case 2:
			q.After = cursorOver(histories[other][:rng.Uint64N(total+1)])
		case 3: // all but one sender are far ahead
			q.After = cursorOver(histories[other])
			q.After[g.Node(other).ID()] = math.MaxUint64
			m := histories[other][rng.Uint64N(total)]
			q.After[m.Sender] = m.Seq - 1
		}
		checkQuery(t, g.Node(i), q, histories[i])
	}
}

// checkQuery checks that n returns the right messages for q. It also checks that resuming from each
// checkpoint would give exactly the remaining messages.
func checkQuery(t *testing.T, n *node.Node, q node.Query, history []node.Message) {
	t.Helper()
	want, given := selectedBy(q, history), maps.Clone(q.After)
	if got := collect(t, n, q); !sameMessages(got, want) || !maps.Equal(given, q.After) {
		t.Fatalf("%+v gives %d messages, not %d", q, len(got), len(want))
	}
	had, told := 0, -1
	q.Checkpoint = func(p node.Place) error {
		byCursor, byIndex := node.Query{After: p.Cursor, Topics: q.Topics}, node.Query{From: p.Next, Topics: q.Topics}
		if !sameMessages(selectedBy(byCursor, history), want[had:]) || q.After == nil && !sameMessages(selectedBy(byIndex, history), want[had:]) {
			return fmt.Errorf("%+v is not the place after %d messages of %+v", p, had, q)
		}
		told = had
		return nil
	}
	for _, err := range n.Read(t.Context(), q) {
		noError(t, err)
		if had++; told < 0 {
			t.Fatal("a message came before the first place")
		}
	}
	if told != len(want) {
		t.Fatalf("%+v: the last place came after %d of %d messages", q, told, len(want))
	}
}

// A reader makes a checkpoint after each page of history, so the checkpoints show how many pages it has read.
func TestACursorPassesOverWhatItCoversUnread(t *testing.T) {
	t.Parallel()
	const batches = 400
	g := nodetest.New(t, 2)
	n, quiet := g.Node(0), g.Node(1)
	send(t, quiet, "first")
	g.Await(0, 1)
	for i := range batches {
		send(t, n, "")
		g.Await(0, i+2) // or the publish queue would pack many messages into one batch
	}
	for behind, most := range []int{2, 4} {
		var places []uint64
		got := collect(t, n, node.Query{After: node.Cursor{n.ID(): batches - 1, quiet.ID(): uint64(1 - behind)}, Checkpoint: func(p node.Place) error {
			places = append(places, p.Next)
			return nil
		}})
		if len(got) != 1+behind || len(places) > most {
			t.Errorf("got %d messages, by way of the indexes %d", len(got), places)
		}
	}
}

func TestACursorNeedsOnlyWhatLiesBeyondIt(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2, node.WithRetain(node.MinRetain))
	n, quiet := g.Node(0), g.Node(1)
	send(t, quiet, "pruned")
	g.Await(0, 1)
	for range 30 {
		send(t, n, string(make([]byte, 100<<10)))
	}
	waitFor(t, "the start is pruned", func() bool { return n.Delivered() == 31 && n.Status().Oldest > 10 })
	for name, c := range map[string]node.Cursor{"node2": {n.ID(): 28}, "node1": {n.ID(): 3, quiet.ID(): 1}} {
		if _, err := testgroup.Collect(n.Read(t.Context(), node.Query{After: c})); !errors.Is(err, node.ErrPruned) || !strings.Contains(err.Error(), name) {
			t.Errorf("after %v: got %v", c, err)
		}
	}
	if got := collect(t, n, node.Query{After: node.Cursor{n.ID(): 28, quiet.ID(): 1}}); len(got) != 2 || got[0].Seq != 29 {
		t.Errorf("got %d messages", len(got))
	}
	var first node.Cursor
	collect(t, n, node.Query{Last: 2, Checkpoint: func(p node.Place) error {
		if first == nil {
			first = p.Cursor
		}
		return nil
	}})
	if !maps.Equal(first, node.Cursor{n.ID(): 28, quiet.ID(): 1}) {
		t.Errorf("the last two come after %v", first)
	}
	collect(t, n, node.Query{Last: 2, Topics: []string{"none"}, Checkpoint: func(p node.Place) error {
		if p.Next != 32 {
			t.Errorf("with nothing to select, it reads from %d", p.Next)
		}
		return nil
	}})
	if got := collect(t, n, node.Query{Last: 1000, Topics: []string{""}}); len(got) == 0 || got[0].Index <= 10 || got[len(got)-1].Index != 31 {
		t.Errorf("the last thousand are %d messages", len(got))
	}
}

func TestCursorText(t *testing.T) {
	var c node.Cursor
	var ids []string
	for seq := range uint64(2) {
		id, err := keys.NewIdentity("a")
		noError(t, err)
		c.Advance(node.Message{Sender: id.ID(), Seq: math.MaxUint64 - seq})
		c.Advance(node.Message{Sender: id.ID(), Seq: 1})
		ids = append(ids, fmt.Sprint(id.ID(), ":", math.MaxUint64-seq))
	}
	slices.Sort(ids)
	var back struct{ C node.Cursor }
	text, err := json.Marshal(struct{ C node.Cursor }{c})
	if noError(t, err); string(text) != `{"C":"`+ids[0]+","+ids[1]+`"}` || json.Unmarshal(text, &back) != nil || !maps.Equal(back.C, c) {
		t.Errorf("%s came back as %v", text, back.C)
	}
	for text, want := range map[string]node.Cursor{ids[1] + " , " + ids[0] + "\r\n": c, "": {}} {
		if got, err := node.ParseCursor(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %v, %v", text, got, err)
		}
	}
	id, _, _ := strings.Cut(ids[0], ":")
	for text, words := range map[string]string{
		id: "not PEER-ID:SEQ", id + ":1,": "not PEER-ID:SEQ", "node1:3": "not its name", id + ":-1": "not a seq", id + ":1," + id + ":2": "twice",
	} {
		if _, err := node.ParseCursor(text); !strings.Contains(fmt.Sprint(err), words) {
			t.Errorf("%q: got %v", text, err)
		}
	}
	group := keys.GroupID{1}.String()
	if got, cursor, err := node.ParseGroupCursor(node.FormatGroupCursor(group, c)); err != nil || got != group || !maps.Equal(cursor, c) {
		t.Errorf("a cursor with its group came back as %q, %v, %v", got, cursor, err)
	}
	for _, bad := range []string{"/", "ab/", group + "//", group + "/x", group + "/" + id + "/0"} {
		if _, _, err := node.ParseGroupCursor(bad); err == nil {
			t.Errorf("%q passed for a cursor", bad)
		}
	}
}

func FuzzCursor(f *testing.F) {
	f.Add("12D3KooWHbogA5Qvs9VdkjKi1HxXZ11GAT2B5ARtfhveA8sXKUPj:7")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := node.ParseCursor(text)
		if again, againErr := node.ParseCursor(c.String()); err == nil && (againErr != nil || !maps.Equal(again, c)) {
			t.Errorf("%q came back as %v, %v", text, again, againErr)
		}
	})
}
