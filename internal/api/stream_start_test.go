//go:build unix

package api

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestNamedEventsAndGroupCursors(t *testing.T) {
	t.Parallel()
	g, other := nodetest.New(t, 1), nodetest.New(t, 1)
	n := g.Node(0)
	_, client := serve(t, n, g.Home(0))
	_, otherClient := serve(t, other.Node(0), other.Home(0))
	c, group := caller{t, g.Home(0)}, n.Status().LastingID

	const target = "/v1/messages?format=sse&from=new&topic=a&named_events=true&group_cursors=true"
	checkpoint := func(cursor string, next int) string {
		return fmt.Sprintf("event: checkpoint\nid: %s\ndata: {\"cursor\":%[1]q,\"next\":%d,\"origin\":%q}\n\n", cursor, next, n.Origin())
	}
	events := c.follow(target)
	if got := readEvent(events); got != checkpoint(group+"/", 1) {
		t.Errorf("the start is %q", got)
	}
	say(t, n, "b=passed over")
	if got := readEvent(events); got != checkpoint(fmt.Sprintf("%s/%s:1", group, n.ID()), 2) {
		t.Errorf("what was passed over gave %q", got)
	}
	say(t, n, "a=in the gap")
	_, body := c.text("GET", target+"&limit=1", "", headerLastEvent, group+"/")
	if !strings.Contains(body, fmt.Sprintf("\nid: %s/%s:2\ndata: {\"index\":2,", group, n.ID())) {
		t.Errorf("resuming gave %q", body)
	}
	if header, _ := c.text("GET", "/v1/messages?after="+group+"/", ""); header.Get(headerCursor) != group+"/" {
		t.Errorf("a cursor with its group came back as %q", header.Get(headerCursor))
	}

	elsewhere := caller{t, other.Home(0)}
	for _, r := range []struct {
		query, code string
		header      []string
	}{
		{"after=" + group + "/", "other_group", nil},
		{"format=sse", "other_group", []string{headerLastEvent, group + "/"}},
		{"format=sse&after=" + group + "/", "other_group", []string{headerLastEvent, sampleID + ":1"}},
		{"from=1&origin=" + n.Origin(), "other_origin", nil},
		{"after=x/", "bad_request", nil},
		{"named_events=true", "bad_request", nil},
	} {
		if _, body := elsewhere.text("GET", "/v1/messages?"+r.query, "", r.header...); !strings.Contains(body, `"code":"`+r.code) {
			t.Errorf("%s with %q gave %s", r.query, r.header, body)
		}
	}
	for want, q := range map[error]Query{node.ErrOtherGroup: {After: node.Cursor{}, Group: group}, node.ErrOtherOrigin: {From: 1, Origin: n.Origin()}} {
		if err := firstError(client.Messages(testContext(t), q)); err != nil {
			t.Errorf("%+v gave %v at its own node", q, err)
		}
		if err := firstError(otherClient.Messages(testContext(t), q)); !errors.Is(err, want) {
			t.Errorf("%+v gave %v elsewhere", q, err)
		}
	}
}

func TestAReadSaysWhetherMessagesWerePruned(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1, node.WithRetain(node.MinRetain))
	n := g.Node(0)
	_, client := serve(t, n, g.Home(0))
	c := caller{t, g.Home(0)}
	say(t, n, "rare=gone")
	if header, _ := c.text("GET", "/v1/messages?last=9", ""); header.Get(headerPruned) != "" {
		t.Error("a whole history was said to be pruned")
	}
	await(t, "the first message is pruned", func() bool {
		say(t, n, "="+strings.Repeat("x", node.MinRetain/4))
		return n.Status().Oldest > 1
	})
	for query, says := range map[string]bool{
		"": true, "topic=rare": true, "last=1&topic=rare": true, "last=9999": true, "format=binary": true, "last=1": false, "from=new": false,
	} {
		if header, _ := c.text("GET", "/v1/messages?"+query, ""); (header.Get(headerPruned) != "") != says {
			t.Errorf("%q gave %s: %q", query, headerPruned, header.Get(headerPruned))
		}
	}
	if _, body := c.text("GET", "/v1/messages?topic=rare&checkpoints=true", ""); !strings.Contains(body, `"pruned":`) {
		t.Errorf("the checkpoints are %s", body)
	}
	var told uint64
	var first node.Place
	q := Query{Topics: []string{"rare"}, OnPruned: func(count uint64) { told = count }, Checkpoint: func(p node.Place) error {
		first = p
		return errEnough
	}}
	if err := firstError(client.Messages(testContext(t), q)); !errors.Is(err, errEnough) || told == 0 || first.Pruned != told || first.Next != told+1 {
		t.Errorf("the client was told of %d, began at %+v, and ended with %v", told, first, err)
	}
	if err := firstError(client.Messages(testContext(t), Query{From: 1, Origin: "another"})); !errors.Is(err, node.ErrOtherOrigin) {
		t.Errorf("another node's index gave %v", err)
	}
}
