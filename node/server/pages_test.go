package server

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/proof"
)

func (s *testServer) verifier(topics ...string) *proof.Verifier {
	return must(proof.NewVerifier(proof.TrustGroup(s.node.Group()), proof.Query{BelieveStart: true, Topics: topics}))
}

// verifyLine returns the payloads that a page's line proves.
func verifyLine(v *proof.Verifier, line string) (texts string) {
	var page proof.Page
	must(0, json.Unmarshal([]byte(line), &page))
	for _, m := range must(v.Verify(page)) {
		texts += string(m.Data)
	}
	return texts
}

func TestPagesAsLinesOfJSON(t *testing.T) {
	t.Parallel()
	s := readyServer(t)
	large := strings.Repeat("é\x00", 100<<10) // these two are written in pieces
	s.say("a=1", "b="+large, "a=\xff"+large, "b=4")
	for query, c := range map[string]struct{ topic, want string }{
		"":                       {"*", "1" + large + "\xff" + large + "4"},
		"&from=4&base64=true":    {"*", "4"},
		"&from=new":              {"*", ""},
		"&last=1&topic=a":        {"a", "\xff" + large},
		"&topic=b&filtered=true": {"b", large + "4"},
	} {
		v, got := s.verifier(c.topic), ""
		_, body := s.text("GET", "/v1/messages?pages=true"+query, "")
		for line := range strings.Lines(body) {
			got += verifyLine(v, line)
		}
		if got != c.want || v.Cursor()[s.node.ID()] != 4 {
			t.Errorf("%q proved %.20q, up to %v", query, got, v.Cursor())
		}
	}
	for target, says := range map[string]string{
		"messages?pages=true&limit=1": "has no limit", "messages?pages=true&format=binary": "which have pages", "messages?trust=0": "give pages=true",
		"messages?pages=true&trust=0": "neither a fingerprint", "messages?pages=true&from=9": "past the end",
		"proof?seq=1": "name or peer ID", "proof?sender=node1&seq=0": "from 1",
	} {
		s.atSocket().ask("", "GET /v1/"+target).isRefused("bad_request", says)
	}
	s.atSocket().ask("", "GET /v1/proof?sender=nobody&seq=1").isRefused("not_found", "has ever been named")
	s.atSocket().ask("", "GET /v1/proof?sender=node1&seq=9&timeout=1500ms").isRefused("not_delivered", "go up to seq 4")
}

// nextEvent returns the fields of the next server-sent event.
func nextEvent(stream *bufio.Reader) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(readEvent(stream)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		fields[name] = value
	}
	return fields
}

func TestPagesAsEvents(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	s := newTestServer(t, g.Node(0))
	s.say("a=1", "b=2")
	const target = "/v1/messages?pages=true&format=sse&topic=a&filtered=true"
	v, event := s.verifier("a"), nextEvent(s.stream(target))
	if got := verifyLine(v, event["data"]); got != "1" || event["id"] != node.FormatGroupCursor(s.node.Status().LastingID, node.Cursor{s.node.ID(): 2}) {
		t.Fatalf("the first event proved %q, and has the ID %s", got, event["id"])
	}
	s.say("a=3")
	resumed := s.stream(target, api.HeaderLastEvent, event["id"])
	if got := verifyLine(v, nextEvent(resumed)["data"]); got != "3" {
		t.Errorf("the resumed stream proved %q", got)
	}
	g.Change(0, 0)
	if event := nextEvent(resumed); event["event"] != "failure" || !strings.Contains(event["data"], `"code":"left"`) {
		t.Errorf("after leaving came %v", event)
	}
	s.isCut(reply{body: resumed})
}

func TestStalledFollowersShareOnePage(t *testing.T) {
	t.Parallel()
	s := readyServer(t)
	var followers []*bufio.Reader
	for range 30 { // their own copies would be over the budget
		followers = append(followers, s.stream("/v1/messages?pages=true&follow=true&format=binary2"))
	}
	s.say("=" + strings.Repeat("x", node.MaxMessageSize))
	memory := s.server.pages
	holders := func() (count, used int) {
		memory.mu.Lock()
		defer memory.mu.Unlock()
		for _, page := range memory.pages {
			count += len(page.holders)
		}
		return count, pageBudget - memory.free
	}
	await(t, "all are writing the page", func() bool { count, _ := holders(); return count == len(followers) })
	if _, used := holders(); used > node.MaxMessageSize+1<<10 {
		t.Errorf("the page takes %d bytes", used)
	}

	// Two of these proofs fit beside the page, and the third only once stalled clients have been cut off.
	const prove = "GET /v1/proof?sender=node1&seq=1"
	s.atSocket().ask("", prove).gets(http.StatusOK)
	s.atSocket().ask("", prove).gets(http.StatusOK)
	await(t, "a stalled client is cut off", func() bool {
		_, err := s.owner.Prove(testContext(t), s.node.ID(), 1)
		if err != nil && !errors.Is(err, api.ErrBusy) {
			t.Fatal(err)
		}
		return err == nil
	})
	for _, follower := range followers {
		_, _ = io.CopyN(io.Discard, follower, node.MaxMessageSize) // it may be one that was cut off
	}
	await(t, "the page is released", func() bool { count, _ := holders(); return count <= 2 })
}

func TestPageMemoryCutsOnlyStalledClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		memory, cut := newPageMemory(pageBudget), ""
		hold := func(name string) (*pageHold, error) {
			return memory.hold(name, pageBudget/2, nil, func() { cut += name })
		}
		slow, stalled := must(hold("slow")), must(hold("stalled"))
		if _, err := hold("early"); !errors.Is(err, api.ErrBusy) || cut != "" {
			t.Errorf("a page over the budget gave %v, and cut %q", err, cut)
		}
		time.Sleep(pageStall)
		slow.wrote()
		late := must(hold("late"))
		for _, h := range []*pageHold{slow, stalled, late} {
			h.release()
		}
		if cut != "stalled" || memory.free != pageBudget || len(memory.pages) > 0 {
			t.Errorf("it cut %q, and has %d bytes free", cut, memory.free)
		}
	})
}
