package node_test

import (
	"errors"
	"iter"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// readToEnd returns a query's payloads, its last place and its error.
func readToEnd(t *testing.T, n *node.Node, q node.Query) (texts string, last node.Place, err error) {
	q.Checkpoint = func(p node.Place) error { last = p; return nil }
	for m, err := range n.Read(t.Context(), q) {
		if err != nil {
			return texts, last, err
		}
		texts += string(m.Data)
	}
	return texts, last, nil
}

func TestFollowersOfALeaverEndAfterItsLastMessage(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	n := g.Node(1)
	if _, err := n.PublishBatch(t.Context(), [][]byte{[]byte("a"), []byte("b")}); err != nil {
		t.Fatal(err)
	}
	g.Await(1, 2)
	behind, stop := iter.Pull2(n.Messages(t.Context(), 0))
	defer stop()
	if _, err, _ := behind(); err != nil {
		t.Fatal(err)
	}
	idle, ended := n.Messages(t.Context(), node.Live), make(chan error, 1)
	go func() {
		for _, err := range idle {
			ended <- err
		}
	}()
	origin := n.Origin()
	g.Change(0, 1)

	if err := <-ended; !errors.Is(err, node.ErrLeft) || !strings.Contains(err.Error(), "index 2") {
		t.Errorf("a follower that had caught up got %v", err)
	}
	m, first, _ := behind()
	if _, err, _ := behind(); first != nil || string(m.Data) != "b" || !errors.Is(err, node.ErrLeft) {
		t.Errorf("a follower that was behind got %q, %v and then %v", m.Data, first, err)
	}
	if texts, _, err := readToEnd(t, n, node.Query{Follow: true, Origin: origin}); texts != "ab" || !errors.Is(err, node.ErrLeft) {
		t.Errorf("a new follower got %q and %v", texts, err)
	}
	if texts, _, err := readToEnd(t, n, node.Query{}); texts != "ab" || err != nil {
		t.Errorf("a read of the history got %q and %v", texts, err)
	}
	if !n.HasLeft() || g.Node(0).HasLeft() {
		t.Error("HasLeft names the wrong member")
	}
}

func TestASavedPlaceHoldsOnlyWhereItWasMade(t *testing.T) {
	t.Parallel()
	g, other := nodetest.New(t, 2), nodetest.New(t, 1).Node(0)
	_, place, _ := readToEnd(t, g.Node(0), node.Query{})
	g.Change(0)
	group, cursor, err := node.ParseGroupCursor(node.FormatGroupCursor(place.Group, place.Cursor))
	if err != nil || group != g.Node(0).Status().LastingID {
		t.Fatalf("the cursor's group is %q, %v", group, err)
	}
	byCursor, byIndex := node.Query{After: cursor, Group: group}, node.Query{From: place.Next, Origin: place.Origin}
	for name, c := range map[string]struct {
		at   *node.Node
		q    node.Query
		want error
	}{
		"cursor at another member": {g.Node(1), byCursor, nil},
		"cursor in another group":  {other, byCursor, node.ErrOtherGroup},
		"index after a change":     {g.Node(0), byIndex, nil},
		"index at another member":  {g.Node(1), byIndex, node.ErrOtherOrigin},
	} {
		if _, _, err := readToEnd(t, c.at, c.q); !errors.Is(err, c.want) {
			t.Errorf("%s gave %v, want %v", name, err, c.want)
		}
	}
	for _, bad := range []string{"/", "ab/", group + "//", group + "/x", place.Origin} {
		if _, _, err := node.ParseGroupCursor(bad); err == nil {
			t.Errorf("%q passed for a cursor", bad)
		}
	}
}
