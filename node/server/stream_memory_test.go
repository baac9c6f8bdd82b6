//go:build unix

package server

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// The cache of plaintexts has a budget of zero, so a stream loads its plaintext again after every write.
func TestPiecesAddUpToTheWholeMessage(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	n, s := g.Node(0), newTestServer(t, g.Node(0))
	memory := s.server.nodeState.Load().memory
	memory.plaintexts = lend.NewCache(0)
	text := strings.Repeat("a\u00e9\x00\u20ac\"\U0001F600\u2028", 11_000)
	for i, payloads := range [][]string{{text}, {"", "x" + text[:32_000], "small"}, {text + "\xff", "xy" + text + "\xff"}, {strings.Repeat("\x01", 30_000)}} {
		var batch [][]byte
		for _, payload := range payloads {
			batch = append(batch, []byte(payload))
		}
		first := must(n.PublishWith(t.Context(), node.Envelope{Topic: fmt.Sprint(i)}, batch...))
		must(0, n.AwaitDelivery(testContext(t), first+uint64(len(batch))-1))
	}
	messages := g.Await(0, 7)
	for _, buffers := range []int{largeBuffers, 0} {
		memory.large = make(chan struct{}, buffers)
		for query, encoding := range map[string]msgstream.Encoding{
			"format=json": msgstream.JSON(new(msgstream.JSONEncoder), false), "base64=true": msgstream.JSON(&msgstream.JSONEncoder{Base64: true}, false),
			"format=sse": msgstream.Events(new(msgstream.JSONEncoder), n.ID(), false), "format=binary": msgstream.Binary(), "format=binary2": msgstream.Binary2(),
		} {
			_, body := s.text("GET", "/v1/messages?limit=7&"+query, "")
			for _, m := range messages { // checkpoints may come between them
				var found bool
				if _, body, found = strings.Cut(body, string(encoding.Message(nil, m))); !found {
					t.Fatalf("%s with %d large buffers garbled message %d", query, buffers, m.Index)
				}
			}
		}
	}
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // the second collection empties the pools
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// This test is not parallel, because it measures the heap of the whole process.
func TestStalledReadersHoldNoPlaintext(t *testing.T) {
	const messages, size, budget = 20, 1 << 20, 3 << 20
	s := readyServer(t)
	memory := s.server.nodeState.Load().memory
	memory.plaintexts, memory.large = lend.NewCache(budget), make(chan struct{}, 2)
	for i := range messages {
		s.say("=" + strings.Repeat(string(rune('a'+i)), size))
	}
	before := liveHeap()
	var stalled []io.Reader
	for i := range 2 * messages {
		format := []string{"json", "sse", "binary", "binary2", "json&base64=true"}[i%5]
		stream := s.stream(fmt.Sprintf("/v1/messages?limit=1&from=%d&format=%s", 1+i%messages, format))
		must(io.ReadFull(stream, make([]byte, 1000))) // so that it is inside the message
		stalled = append(stalled, stream)
	}
	// A stream holds its plaintext until it has filled the socket's buffer.
	await(t, "the stalled readers hold little", func() bool { return liveHeap()-before < budget+len(stalled)*(100<<10) })

	if _, body := s.text("GET", "/v1/messages?last=1", ""); len(summarize(body)) != size {
		t.Errorf("a reader beside them got %d bytes", len(body))
	}
	if rest := must(io.ReadAll(stalled[2])); len(rest) < size-1000 || len(bytes.Trim(rest, "c")) > 0 {
		t.Errorf("a reader that went on got %d bytes, or another message's", len(rest))
	}
}
