package history

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// Special values for the time that a member takes for a run: it never answers, or it has pruned everything.
const (
	never  = time.Duration(math.MaxInt32) * time.Second
	prunes = time.Duration(0)
)

// fetchAll simulates a window with members that take the given times for a run. Each batch fills one run. It
// returns how long the copying took, how many batches were placed, and the most bytes held at once.
func fetchAll(t *testing.T, batches, size int, paces ...time.Duration) (took time.Duration, placed, held int) {
	w, data, start := newWindow(len(paces), -1), make([]byte, size), time.Unix(1e9, 0)
	for range batches {
		w.add(merge.Step{Entry: merge.Entry{Messages: 64}})
	}
	cancelled, now := map[*run]bool{}, start
	for ; placed < batches && !w.exhausted(now); now = now.Add(10 * time.Millisecond) {
		if now.Sub(start) > time.Hour {
			t.Fatalf("stuck after %d batches", placed)
		}
		for r := w.plan(now); r != nil; r = w.plan(now) {
			r.cancel = func() { cancelled[r] = true }
		}
		held = max(held, w.bytes+len(w.runs)*size)
		for _, r := range slices.Clone(w.runs) {
			switch pace, age := paces[r.member], now.Sub(r.began); {
			case pace == prunes:
				w.finish(r, []answer{{pruned: true}}, false, now)
			case cancelled[r] || r.isHedge() && age >= r.limit:
				w.finish(r, nil, true, now)
			case age >= pace:
				w.finish(r, []answer{{data: data}}, false, now)
			}
		}
		ready, bytes := w.takeReady(math.MaxInt64)
		placed, w.bytes = placed+len(ready), w.bytes-bytes
	}
	return now.Sub(start), placed, held
}

func TestWindow(t *testing.T) {
	const quick, slow = 20 * time.Millisecond, 2 * time.Minute
	liarsFirst := append(slices.Repeat([]time.Duration{never}, 5), slices.Repeat([]time.Duration{quick}, 11)...)
	for _, c := range []struct {
		name          string
		batches, size int
		paces         []time.Duration
		placed        int
		least, most   time.Duration
	}{
		{"members work at once", 1000, runBytes, []time.Duration{quick, quick, quick, quick}, 1000, 0, 8 * time.Second},
		{"one member has two lanes", 1000, runBytes, []time.Duration{quick}, 1000, 0, 16 * time.Second},
		{"one stalls", 1000, wire.MaxCiphertext, []time.Duration{never, quick, quick, quick}, 1000, 0, 15 * time.Second},
		{"one trickles", 1000, runBytes, []time.Duration{time.Second, quick, quick, quick}, 1000, 0, 9 * time.Second},
		{"five stall", 1000, runBytes, liarsFirst, 1000, 0, 14 * time.Second},
		{"our link is slow", 20, runBytes, []time.Duration{slow, slow, slow, slow}, 20, 0, 6 * slow},
		{"and one stalls", 20, runBytes, []time.Duration{never, slow, slow, slow}, 20, 0, 12 * slow},
		{"two have pruned", 1000, runBytes, []time.Duration{prunes, prunes, quick, quick}, 1000, 0, 8 * time.Second},
		{"all have pruned", 10, runBytes, []time.Duration{prunes, prunes, prunes, prunes}, 0, 0, time.Second},
		{"three have, and one stalls", 10, runBytes, []time.Duration{never, prunes, prunes, prunes}, 0, merge.Grace, merge.Grace + 3*time.Second},
	} {
		took, placed, held := fetchAll(t, c.batches, c.size, c.paces...)
		if placed != c.placed || took < c.least || took > c.most || held > windowBytes+(maxRuns+1)*c.size {
			t.Errorf("%s: placed %d in %v, holding up to %d bytes", c.name, placed, took, held)
		}
	}
}
