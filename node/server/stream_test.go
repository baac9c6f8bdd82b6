package server

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

const sampleID = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

// summarize shortens JSON lines to their payloads. A checkpoint, which must have one sender, becomes
// <SEQ/NEXT>.
func summarize(lines string) string {
	var words []string
	for line := range strings.Lines(lines) {
		var l struct {
			Text, Bytes, Error string
			Cursor             *string
			Next               uint64
		}
		if err := json.Unmarshal([]byte(line), &l); err != nil {
			return lines
		}
		if l.Cursor != nil {
			_, seq, _ := strings.Cut(*l.Cursor, ":")
			l.Text = fmt.Sprintf("<%s/%d>", seq, l.Next)
		}
		words = append(words, l.Text+l.Bytes+l.Error)
	}
	return strings.Join(words, " ")
}

func TestSelectingMessages(t *testing.T) {
	t.Parallel()
	s := readyServer(t)
	id := s.node.ID().String()
	s.say("=1", "a/x=2", "b=3", "a/y=4", "b=5")
	const none = "(none)"
	for _, r := range []struct{ query, want, from, cursor string }{
		{"", "1 2 3 4 5", "0", ""},
		{"topic=", "1", "0", ""},
		{"topic=a/*&topic=", "1 2 4", "0", ""},
		{"from=3&topic=b", "3 5", "3", id + ":2"},
		{"after=", "1 2 3 4 5", "1", ""},
		{"after=" + id + ":3", "4 5", "4", id + ":3"},
		{"after=" + id + ":9", "", "6", id + ":9"},
		{"last=2", "4 5", "4", id + ":3"},
		{"last=2&topic=a/*", "2 4", "2", id + ":1"},
		{"last=99&limit=2", "1 2", "1", ""},
		{"last=0", "", "6", id + ":5"},
		{"from=2&limit=0&follow=true", "", "2", id + ":1"},
		{"from=9&checkpoints=true", "", "9", none},
		{"limit=1&follow=true&base64=true", "MQ==", "0", ""},
		{"topic=a/x&checkpoints=true", "</1> 2 <5/6>", "0", ""},
		{"topic=b&limit=1&checkpoints=true", "</1> 3 <3/4>", "0", ""},
		{"last=1&topic=a/x&checkpoints=true", "<1/2> 2 <5/6>", "2", id + ":1"},
	} {
		header, body := s.text("GET", "/v1/messages?"+r.query, "")
		cursor := append(header.Values(api.HeaderCursor), none)[0]
		// A slow machine may add checkpoints on the way.
		got := regexp.MustCompile(`( <\d/\d>)+ `).ReplaceAllString(summarize(body), " ")
		if got != r.want || header.Get(api.HeaderFrom) != r.from || cursor != r.cursor {
			t.Errorf("%s gave %q, from %s, cursor %s", r.query, got, header.Get(api.HeaderFrom), cursor)
		}
	}
	for cursor, warns := range map[string]bool{id + ":9": false, sampleID + ":1," + id + ":1": true} {
		if header, _ := s.text("GET", "/v1/messages?after="+cursor, ""); strings.Contains(header.Get(api.HeaderWarning), sampleID) != warns {
			t.Errorf("after=%s gave the warning %q", cursor, header.Get(api.HeaderWarning))
		}
	}
	for query, says := range map[string]string{
		"from=0&after=": "only one of", "last=0&from=new": "only one of", "after=&after=": "once", "after=node1:3": "not a peer ID",
		"topic=a*b": "* only at the end", "limit=-1": "a number", "format=xml": "sse", "format=binary&checkpoints=true": "binary2",
	} {
		if _, body := s.text("GET", "/v1/messages?"+query, ""); !strings.Contains(body, says) || !strings.Contains(body, "bad_request") {
			t.Errorf("%s gave %s", query, body)
		}
	}
}

func TestKeysAndTopicsOverHTTP(t *testing.T) {
	t.Parallel()
	s := readyServer(t)
	for _, r := range []struct {
		target, body string
		header       []string
		want         string
	}{
		{"messages?topic=t", "hi", []string{api.HeaderKey, "k\xff"}, `{"seq":1}`},
		{"messages?topic=t", "hi", []string{api.HeaderKey, "k\xff"}, `{"seq":1}`},
		{"batches?topic=t", "\x00\x00\x00\x02hi", []string{api.HeaderKey, "k\xff"}, `{"seq":1,"count":1}`},
		{"messages", "hi", []string{api.HeaderKey, ""}, "empty or repeated"},
		{"messages", "hi", []string{api.HeaderKey, "a", api.HeaderKey, "b"}, "empty or repeated"},
		{"messages", "hi", []string{api.HeaderKey, strings.Repeat("k", 256)}, `limit is 255","code":"bad_request`},
		{"messages?topic=a*", "hi", nil, "bad_request"},
		{"messages?topic=a&topic=b", "hi", nil, "once"},
		{"messages?topic=", "hi", nil, `{"seq":2}`},
	} {
		if _, got := s.text("POST", "/v1/"+r.target, r.body, r.header...); !strings.Contains(got, r.want) {
			t.Errorf("%s with %q gave %s", r.target, r.header, got)
		}
	}
}

func readEvent(r *bufio.Reader) (event string) {
	for !strings.HasSuffix(event, "\n\n") {
		// On a slow machine, a keep-alive may come first.
		event = strings.TrimPrefix(event+must(r.ReadString('\n')), ":\n\n")
	}
	return event
}

func TestServerSentEvents(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	s := newTestServer(t, g.Node(0))
	expect := func(events *bufio.Reader, seq int, text string) {
		t.Helper()
		id, data, _ := strings.Cut(strings.TrimSuffix(readEvent(events), "\n"), "\n")
		if id != fmt.Sprintf("id: %s:%d", g.Node(0).ID(), seq) || summarize(strings.TrimPrefix(data, "data: ")) != text {
			t.Fatalf("got %q and %q, want seq %d and %q", id, data, seq, text)
		}
	}
	const target = "/v1/messages?from=new&topic=a"
	events := s.stream(target, "Accept", "text/html, text/event-stream")
	expect(events, 0, "")
	s.say("a=one\r\n\nid: forged")
	expect(events, 1, "one\r\n\nid: forged")
	s.say("b=passed over")
	expect(events, 2, "")
	s.say("a=three")
	g.Await(1, 3)

	moved := newTestServer(t, g.Node(1)).stream(target+"&format=sse", api.HeaderLastEvent, g.Node(0).ID().String()+":2")
	expect(moved, 2, "")
	expect(moved, 3, "three")
}

func TestAStartPastTheEndGetsAWholeCursorFirst(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	s := newTestServer(t, g.Node(0))
	events := s.stream("/v1/messages?format=sse&from=3")
	must(g.Node(1).PublishBatch(t.Context(), make([][]byte, 2)))
	g.Await(0, 2)
	s.say("=three")
	if got, want := readEvent(events), fmt.Sprintf("id: %s:2\n\n", g.Node(1).ID()); got != want {
		t.Errorf("the first event is %q, want %q", got, want)
	}
}

func TestALongSearchIsKeptAlive(t *testing.T) {
	answer := httptest.NewRecorder()
	out := streamWriter{w: answer, filler: []byte(":\n\n"), written: time.Now().Add(time.Hour)}
	if out.keepAlive(); out.started.Load() {
		t.Error("the status left early, so that a failed search could not have its own")
	}
	out.written = time.Now().Add(-keepAliveInterval)
	if out.keepAlive(); answer.Body.String() != ":\n\n" {
		t.Errorf("after a long silence it sent %q", answer.Body)
	}
}
