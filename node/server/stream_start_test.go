//go:build unix

package server

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestNamedEventsAndGroupCursors(t *testing.T) {
	t.Parallel()
	s, elsewhere := readyServer(t), readyServer(t)
	n, group := s.node, s.node.Status().LastingID

	const target = "/v1/messages?format=sse&from=new&topic=a&named_events=true&group_cursors=true"
	checkpoint := func(cursor string, next int) string {
		return fmt.Sprintf("event: checkpoint\nid: %s\ndata: {\"cursor\":%[1]q,\"next\":%d,\"origin\":%q}\n\n", cursor, next, n.Origin())
	}
	events := s.stream(target)
	if got := readEvent(events); got != checkpoint(group+"/", 1) {
		t.Errorf("the start is %q", got)
	}
	s.say("b=passed over")
	if got := readEvent(events); got != checkpoint(fmt.Sprintf("%s/%s:1", group, n.ID()), 2) {
		t.Errorf("what was passed over gave %q", got)
	}
	s.say("a=in the gap")
	_, body := s.text("GET", target+"&limit=1", "", api.HeaderLastEvent, group+"/")
	if !strings.Contains(body, fmt.Sprintf("\nid: %s/%s:2\ndata: {\"index\":2,", group, n.ID())) {
		t.Errorf("resuming gave %q", body)
	}
	if header, _ := s.text("GET", "/v1/messages?after="+group+"/", ""); header.Get(api.HeaderCursor) != group+"/" {
		t.Errorf("a cursor with its group came back as %q", header.Get(api.HeaderCursor))
	}

	for _, r := range []struct {
		query, code string
		header      []string
	}{
		{"after=" + group + "/", "other_group", nil},
		{"format=sse", "other_group", []string{api.HeaderLastEvent, group + "/"}},
		{"format=sse&after=" + group + "/", "other_group", []string{api.HeaderLastEvent, sampleID + ":1"}},
		{"from=1&origin=" + n.Origin(), "other_origin", nil},
		{"after=x/", "bad_request", nil},
		{"named_events=true", "bad_request", nil},
	} {
		if _, body := elsewhere.text("GET", "/v1/messages?"+r.query, "", r.header...); !strings.Contains(body, `"code":"`+r.code) {
			t.Errorf("%s with %q gave %s", r.query, r.header, body)
		}
	}
}

func TestAReadSaysWhetherMessagesWerePruned(t *testing.T) {
	t.Parallel()
	s := newTestServer(t, nodetest.New(t, 1, node.WithRetain(node.MinRetain)).Node(0))
	s.say("rare=gone")
	if header, _ := s.text("GET", "/v1/messages?last=9", ""); header.Get(api.HeaderPruned) != "" {
		t.Error("a whole history was said to be pruned")
	}
	await(t, "the first message is pruned", func() bool {
		s.say("=" + strings.Repeat("x", node.MinRetain/4))
		return s.node.Status().Oldest > 1
	})
	for query, says := range map[string]bool{
		"": true, "topic=rare": true, "last=1&topic=rare": true, "last=9999": true, "format=binary": true, "last=1": false, "from=new": false,
	} {
		if header, _ := s.text("GET", "/v1/messages?"+query, ""); (header.Get(api.HeaderPruned) != "") != says {
			t.Errorf("%q gave %s: %q", query, api.HeaderPruned, header.Get(api.HeaderPruned))
		}
	}
	if _, body := s.text("GET", "/v1/messages?topic=rare&checkpoints=true", ""); !strings.Contains(body, `"pruned":`) {
		t.Errorf("the checkpoints are %s", body)
	}
}
