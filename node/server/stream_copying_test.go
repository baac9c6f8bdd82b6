package server

import (
	"bufio"
	"net/http"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/epoch/history"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

//nolint:bodyclose // the caller sees to it
func TestStreamsAtANewcomerSayThatTheyWait(t *testing.T) {
	t.Parallel()
	g := testgroup.Deal(t, 1).Gate(0).StartAll()
	old := g.Node(0)
	first := newTestServer(t, old)
	first.say("=before")
	g.Gates[0].RemoveStreamHandler(history.ProtocolID(old.Group().FirstID())) // until it restarts
	g.Change(g.Members(), g.Add(1))
	first.say("=after")
	s := newTestServer(t, g.Node(1))
	await(t, "the newcomer has the new message", func() bool { return g.Node(1).Delivered() == 2 })

	waiting := map[string]*http.Response{}
	for _, query := range []string{"from=2", "last=1", "after=" + old.ID().String() + ":1"} {
		if _, body := s.text("GET", "/v1/messages?"+query, ""); summarize(body) != "after" {
			t.Errorf("%s gave %s", query, body)
		}
	}
	for _, query := range []string{"", "from=1", "last=2", "last=2&topic=*", "after="} {
		if waiting[query] = s.do("GET", "/v1/messages?"+query, ""); waiting[query].Header.Get(api.HeaderCopying) != "2" {
			t.Errorf("%s began with %v", query, waiting[query].Header)
		}
	}
	v := s.atSocket() // one connection, so each answer must end by itself
	for query := range waiting {
		if resp := must(http.ReadResponse(v.ask("", "HEAD /v1/messages?"+query).in, &http.Request{Method: http.MethodHead})); resp.Header.Get(api.HeaderCopying) != "2" {
			t.Errorf("HEAD with %s gave %v", query, resp.Header)
		}
	}
	var got string
	for chunk, err := range s.owner.ReadChunks(testContext(t), node.Query{Last: 2}, client.ReadOptions{OnCopying: func(uint64) { g.Restart(0) }}) {
		for _, m := range must(chunk, err) {
			got += string(m.Data) + " "
		}
	}
	if got != "before after " {
		t.Errorf("the client read %q", got)
	}
	for query, resp := range waiting {
		if line := must(bufio.NewReader(resp.Body).ReadString('\n')); summarize(line) != "before" {
			t.Errorf("%s went on with %s", query, line)
		}
	}
}
