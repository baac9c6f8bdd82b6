package repair

import (
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	ms     = time.Millisecond
	never  = 1000 * time.Hour
	sender = 1 // we are member 0
)

// A source is a simulated peer. It sends nothing during its delay, and then sends at a steady rate.
type source struct {
	delay time.Duration
	rate  float64 // bytes a second
	lacks bool    // it answers without the ciphertext
}

func (s source) takes(bytes int) time.Duration { return s.delay + timeFor(uint64(bytes), 1/s.rate) }

// sent returns how many bytes have arrived after some time. It counts only whole pieces, as a real reader
// would.
func (s source) sent(after time.Duration, size int) uint64 {
	if after >= s.takes(size) {
		return uint64(size)
	}
	return uint64(max(after-s.delay, 0).Seconds()*s.rate) / pieceBytes * pieceBytes
}

var (
	lan  = source{delay: ms, rate: 100e6}
	wan  = source{delay: 100 * ms, rate: 5e6}
	slow = source{delay: 500 * ms, rate: slowestRate}
	mute = source{delay: never, rate: 1}
)

// A world runs a planner in virtual time, with one missing ciphertext after another.
type world struct {
	planner  *Planner
	now      time.Time
	size     int
	log      source
	peers    []source // by member
	views    []View
	inFlight []Request
	copies   int // how many times a ciphertext was requested
}

func newWorld(size int, log source, others ...source) *world {
	w := &world{now: time.Unix(1, 0), size: size, log: log, peers: append([]source{{}, mute}, others...)}
	w.planner, w.views = New(len(w.peers)), make([]View, len(w.peers))
	for member := 1; member < len(w.peers); member++ {
		w.views[member].Online = true
	}
	return w
}

// fetch returns how long the sender's next slot waits for its ciphertext. It calls the planner only at the
// time that the planner asked for, or when a request has ended.
func (w *world) fetch() time.Duration {
	view, began := &w.views[sender], w.now
	slot, base := protocol.Slot{Sender: sender, Number: view.Committed + 1}, view.Received
	for wake := w.now; w.now.Sub(began) < time.Hour; w.now = w.now.Add(ms) {
		waited := w.now.Sub(began)
		view.Received, view.Receiving = base+w.log.sent(waited, w.size), w.size > pieceBytes && w.log != mute
		ended, got := w.completeRequests(slot)
		if got || waited >= w.log.takes(w.size) {
			break
		}
		if ended || !wake.IsZero() && !wake.After(w.now) {
			wake = w.plan([]protocol.Want{{Slot: slot, Digest: protocol.Digest{1}, Ciphertext: true}})
		}
	}
	view.Committed, view.Receiving = slot.Number, false
	w.plan(nil)
	return w.now.Sub(began)
}

func (w *world) plan(wants []protocol.Want) time.Time {
	requests, wake := w.planner.Plan(w.now, wants, w.views)
	for _, r := range requests {
		if w.inFlight = append(w.inFlight, r); !r.probe {
			w.copies++
		}
	}
	return wake
}

func (w *world) completeRequests(wanted protocol.Slot) (ended, got bool) {
	w.inFlight = slices.DeleteFunc(w.inFlight, func(r Request) bool {
		from, outcome := w.peers[r.Member], Outcome{Answers: len(r.Queries)}
		size := probeBytes
		if !r.probe && !from.lacks {
			size, outcome.Ciphertexts, outcome.Bytes = w.size, 1, w.size
		}
		elapsed, view := w.now.Sub(r.began), &w.views[r.Member]
		view.Received += from.sent(elapsed, size) - from.sent(max(elapsed-ms, 0), size)
		view.Receiving = elapsed >= from.delay && elapsed < from.takes(size)
		if elapsed < from.takes(size) {
			return false
		}
		w.planner.Ended(w.now, r, outcome)
		ended, got = true, got || outcome.Ciphertexts > 0 && r.Queries[0].Slot == wanted
		return true
	})
	return ended, got
}

func TestWaitsAndSecondCopies(t *testing.T) {
	const slots, large = 200, 1 << 20
	late := func(delay time.Duration) source { return source{delay: delay, rate: lan.rate} }
	liar := source{rate: 1e9, lacks: true}
	for _, c := range []struct {
		name   string
		world  *world
		rest   time.Duration // between slots
		median time.Duration // at most
		copies int           // at most
	}{
		{"jitter of a correct sender", newWorld(200, late(20*ms), lan, lan), time.Second, 21 * ms, 0},
		{"withheld", newWorld(200, mute, lan, lan), 0, 3 * ms, slots},
		{"just within the grace", newWorld(200, late(longestGrace-ms), lan, lan), 0, 3 * ms, slots},
		{"a little late", newWorld(200, late(10*ms), lan, lan), 0, 3 * ms, slots},
		{"trickled at the slowest rate", newWorld(large, source{rate: slowestRate}, lan, lan), 0, 15 * ms, slots},
		{"trickled fast", newWorld(large, source{rate: 5e6}, lan, lan), 0, 15 * ms, slots},
		{"trickled over long links", newWorld(large, source{rate: 10_000}, wan, wan), 0, 400 * ms, slots},
		{"our own link is slow", newWorld(large, source{rate: slowestRate}, slow, slow), 0, 33 * time.Second, 0},
		{"and is shared", newWorld(large, source{rate: slowestRate / 2}, slow, slow), 0, 66 * time.Second, 0},
		{"a peer answers just in time", newWorld(200, mute, late(maxTimeout-ms), lan), 0, 3 * ms, slots + 1},
		{"a peer spoils the probe", newWorld(large, source{rate: slowestRate}, late(5*time.Second), lan, lan, lan, lan), 0, 15 * ms, 2 * slots},
		{"a peer never answers", newWorld(200, mute, mute, lan), 0, 3 * ms, slots + 1},
		{"a peer is quick to say no", newWorld(200, mute, liar, wan), 0, 103 * ms, 3 * slots},
		{"only a slow peer has it", newWorld(200, mute, liar, liar, late(5*time.Second)), 0, 5500 * ms, 100 * slots},
	} {
		t.Run(c.name, func(t *testing.T) {
			var waits []time.Duration
			for range slots {
				waits = append(waits, c.world.fetch())
				c.world.now = c.world.now.Add(c.rest)
			}
			slices.Sort(waits)
			if waits[slots/2] > c.median || waits[slots-1] >= time.Hour || c.world.copies > c.copies {
				t.Errorf("median %v, longest %v, %d copies asked for; want at most %v and %d",
					waits[slots/2], waits[slots-1], c.world.copies, c.median, c.copies)
			}
		})
	}
}

func TestNoWaitForALogThatCannotBringIt(t *testing.T) {
	want := protocol.Want{Slot: protocol.Slot{Sender: sender, Number: 1}, Digest: protocol.Digest{1}, Ciphertext: true}
	for name, c := range map[string]struct {
		view View
		asks bool
	}{
		"it may yet":         {View{Online: true}, false},
		"offline":            {View{}, true},
		"past that slot":     {View{Online: true, Proposed: 1}, true},
		"sending, but ahead": {View{Online: true, Receiving: true, Proposed: 2}, true},
	} {
		requests, wake := New(3).Plan(time.Unix(1, 0), []protocol.Want{want}, []View{{}, c.view, {Online: true}})
		if asks := len(requests) > 0 && !requests[0].probe; asks != c.asks || wake.IsZero() {
			t.Errorf("%s: asked %v, to wake at %v", name, requests, wake)
		}
	}
}

func TestEndlessBytesDoNotBuyEndlessTime(t *testing.T) {
	want := []protocol.Want{{Slot: protocol.Slot{Sender: sender, Number: 1}, Digest: protocol.Digest{1}, Ciphertext: true}}
	p, now, views := New(4), time.Unix(1, 0), []View{{}, {Online: true, Receiving: true}, {Online: true}, {Online: true}}
	for ; views[sender].Received < 2*wire.MaxCiphertext; views[sender].Received += slowestRate {
		now = now.Add(time.Second)
		requests, _ := p.Plan(now, want, views)
		for _, r := range requests {
			if !r.probe {
				return
			}
			p.Ended(now.Add(time.Second), r, Outcome{Answers: len(r.Queries)})
		}
	}
	t.Error("still waiting after twice the largest batch")
}

func TestABacklogOfTheLargestBatchesIsNotFetchedAgain(t *testing.T) {
	const batches = 3
	p, now, views := New(4), time.Unix(1, 0), []View{{}, {Online: true, Receiving: true}, {Online: true}, {Online: true}}
	for log := &views[sender]; log.Committed < batches; log.Received += slowestRate {
		now, log.Committed = now.Add(time.Second), log.Received/wire.MaxCiphertext
		var wants []protocol.Want
		for number := log.Committed + 1; number <= batches; number++ {
			wants = append(wants, protocol.Want{Slot: protocol.Slot{Sender: sender, Number: number}, Digest: protocol.Digest{1}, Ciphertext: true})
		}
		requests, _ := p.Plan(now, wants, views)
		for _, r := range requests {
			if !r.probe {
				t.Fatalf("asked for %v after %d bytes", r.Queries[0].Slot, log.Received)
			}
			p.Ended(now.Add(time.Second), r, Outcome{Answers: len(r.Queries)})
		}
	}
}

func TestReadiesAreAskedForWhereALogIsPaused(t *testing.T) {
	want := []protocol.Want{{Slot: protocol.Slot{Sender: sender, Number: 1}, Readies: true}}
	views := []View{{}, {Online: true}, {Online: true, Paused: true}, {}}
	p, began, asked := New(4), time.Unix(1, 0), make([][]time.Duration, 4)
	for now := began; now.Sub(began) < 6*time.Second; {
		requests, wake := p.Plan(now, want, views)
		for _, r := range requests {
			asked[r.Member] = append(asked[r.Member], now.Sub(began))
			p.Ended(now, r, Outcome{Answers: 1})
		}
		if len(requests) == 0 {
			now = wake
		}
	}
	doubling := []time.Duration{10 * ms, 20 * ms, 40 * ms, 80 * ms, 160 * ms, 320 * ms, 640 * ms, 1280 * ms, 2560 * ms, 5120 * ms}
	for member, want := range [][]time.Duration{nil, {readyTimeout}, doubling, nil} {
		if !slices.Equal(asked[member], want) {
			t.Errorf("member %d was asked at %v, want %v", member, asked[member], want)
		}
	}
}

func TestRequestsForReadiesReachEverySlotInTurn(t *testing.T) {
	var wants []protocol.Want
	for number := range uint64(2 * wire.MaxQueries) {
		wants = append(wants, protocol.Want{Slot: protocol.Slot{Sender: sender, Number: number + 1}, Readies: true})
	}
	p, now, asked := New(4), time.Unix(1, 0), map[protocol.Slot]bool{}
	for range 3 { // the first plan only notes what is lacking
		requests, _ := p.Plan(now, wants, []View{{}, {Online: true}, {}, {}})
		for _, r := range requests {
			for _, q := range r.Queries {
				asked[q.Slot] = true
			}
			p.Ended(now, r, Outcome{Answers: len(r.Queries)})
		}
		now = now.Add(readyTimeout)
	}
	if len(asked) != len(wants) {
		t.Errorf("two full requests asked about %d of %d slots", len(asked), len(wants))
	}
}
