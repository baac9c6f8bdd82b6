package node_test

import (
	"encoding/binary"
	"iter"
	"runtime"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// publishNumbered makes member 0 publish count numbered messages, and waits until all members have delivered
// them.
func publishNumbered(tb testing.TB, g *nodetest.Group, members, count, size int) {
	payloads := make([][]byte, 4000)
	for i := range payloads {
		payloads[i] = make([]byte, size)
	}
	before := g.Node(0).Status().Published
	for sent := 0; sent < count; sent += len(payloads) {
		for i, payload := range payloads {
			binary.BigEndian.PutUint64(payload, before+uint64(sent+i+1))
		}
		if _, err := g.Node(0).PublishBatch(tb.Context(), payloads); err != nil {
			tb.Fatal(err)
		}
	}
	for i := range members {
		for _, err := range g.Node(i).Messages(tb.Context(), before+uint64(count)) {
			if err != nil {
				tb.Fatal(err)
			}
			break
		}
	}
}

// stall starts a reader that takes one message and then stops, in the middle of a batch. resume reads on up
// to the index last, and checks that nothing is missing.
func stall(tb testing.TB, n *node.Node) (resume func(last uint64)) {
	next, stop := iter.Pull2(n.Messages(tb.Context(), 0))
	tb.Cleanup(stop)
	var index uint64
	resume = func(last uint64) {
		for index < last {
			m, err, _ := next()
			if index++; err != nil || m.Index != index || binary.BigEndian.Uint64(m.Data) != index {
				tb.Fatalf("message %d came as %d: %v", index, m.Index, err)
			}
		}
	}
	resume(1)
	return resume
}

// BenchmarkStalledReader delivers a million messages with no reader, and then another million beside a reader
// that has stalled. It reports both rates, and the size of the heap after each.
func BenchmarkStalledReader(b *testing.B) {
	const count = 1_000_000
	for b.Loop() {
		g := nodetest.New(b, 4)
		measure := func(label string) {
			began := time.Now()
			publishNumbered(b, g, 4, count, 256)
			b.ReportMetric(count/time.Since(began).Seconds(), label+"-messages/s")
			runtime.GC()
			var memory runtime.MemStats
			runtime.ReadMemStats(&memory)
			b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), label+"-heap-MiB")
		}
		measure("free")
		resume := stall(b, g.Node(1))
		measure("stalled")
		resume(2 * count)
	}
}
