package history

import (
	"math/big"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A wantedBatch is a batch whose place in the order is decided, and whose ciphertext must be fetched. The
// fetching goroutines read only the first three fields, which never change.
type wantedBatch struct {
	author   int
	entry    merge.Entry
	unproven bool

	fetched  bool
	data     []byte
	claim    *run    // the run that is fetching it, or nil; never a hedge
	prunedAt big.Int // a bit for each member that has said that it has pruned the batch
}

func (b *wantedBatch) mayBeAt(member int) bool { return b.prunedAt.Bit(member) == 0 }

// A run is one request to one member for the ciphertexts of consecutive batches.
//
// An ordinary run is never cancelled for being slow, because the slow link may be our own. But if the run for
// the next batch to be stored is overdue, a hedge (a hedged request) asks another member for the same
// batches, and the slower of the two is cancelled. Only a hedge has a time limit, which doubles for a member
// that exceeds it.
type run struct {
	member, channel int
	batches         []*wantedBatch
	began           time.Time
	limit           time.Duration // zero unless the run is a hedge
	cancel          func()
}

func (r *run) isHedge() bool { return r.limit > 0 }

// A window holds the batches that have been ordered but not yet stored, and plans which member to ask for
// each ciphertext. It does no I/O and has no clock.
type window struct {
	self           int
	sources        []source       // by member
	named          []bool         // by member: the operator has said to go on without it
	batches        []*wantedBatch // newest first
	runs           []*run
	bytes          int         // fetched, and not yet in the store
	message        map[int]int // by author: the mean size of a message in its last fetched batch
	mostlyPrunedAt time.Time   // when we first waited for a batch that n−f members had pruned
}

func newWindow(members, self int) *window {
	return &window{self: self, sources: slices.Repeat([]source{{took: guessedRun}}, members), named: make([]bool, members), message: map[int]int{}}
}

func (w *window) full() bool { return len(w.batches) >= windowBatches }

func (w *window) add(step merge.Step) {
	w.batches = append(w.batches, &wantedBatch{author: step.Author, entry: step.Entry, unproven: step.Unproven})
}

// awaited returns the next batch to be stored if its ciphertext is still missing, and otherwise nil.
func (w *window) awaited() *wantedBatch {
	if len(w.batches) == 0 || w.batches[0].fetched {
		return nil
	}
	return w.batches[0]
}

// plan returns a run to start now, or nil. The caller must later pass each run to finish.
func (w *window) plan(now time.Time) *run {
	r := w.planNext(now)
	if r == nil {
		r = w.planHedge(now)
	}
	if r != nil {
		w.runs = append(w.runs, r)
	}
	return r
}

func (w *window) planNext(now time.Time) *run {
	running := len(w.runs)
	if slices.ContainsFunc(w.runs, (*run).isHedge) {
		running--
	}
	if running == maxRuns {
		return nil
	}
	first := slices.IndexFunc(w.batches, func(b *wantedBatch) bool { return !b.fetched && b.claim == nil })
	if first < 0 || first > 0 && w.bytes+running*runBytes >= windowBytes {
		return nil
	}
	member, found := w.choose(w.batches[first], now)
	if !found || !w.preferred(member, now) && w.anyPreferred(w.batches[first], now) {
		return nil
	}
	r := w.newRun(member, w.batches[first:], now)
	for _, b := range r.batches {
		b.claim = r
	}
	return r
}

func (w *window) planHedge(now time.Time) *run {
	b := w.awaited()
	if b == nil || slices.ContainsFunc(w.runs, (*run).isHedge) {
		return nil
	}
	member, found := w.choose(b, now)
	if !found {
		return nil
	}
	twoRuns := 2 * w.sources[member].took
	if b.claim != nil && now.Sub(b.claim.began) < hedgeDelay+twoRuns {
		return nil
	}
	r := w.newRun(member, w.batches, now)
	r.limit = max(twoRuns, minHedgeTimeout)
	return r
}

// newRun makes a run of the first batches, with an estimated size of about runBytes.
func (w *window) newRun(member int, batches []*wantedBatch, now time.Time) *run {
	r, size := &run{member: member, channel: w.freeChannel(member), began: now}, 0
	for _, b := range batches[:min(len(batches), runBatches)] {
		if size >= runBytes || b.fetched || b.claim != batches[0].claim || !b.mayBeAt(member) {
			break
		}
		message, known := w.message[b.author]
		if !known {
			message = guessedMessage
		}
		size += keys.SealOverhead + b.entry.Messages*min(message, runBytes/b.entry.Messages+1)
		r.batches = append(r.batches, b)
	}
	return r
}

// finish takes a run's answers. It also cancels any other run whose batches have now all been fetched.
func (w *window) finish(r *run, answers []answer, failed bool, now time.Time) {
	w.runs = slices.DeleteFunc(w.runs, func(other *run) bool { return other == r })
	lostRace := r.isHedge() && allFetched(r.batches)
	for _, b := range r.batches {
		if b.claim == r {
			b.claim = nil
		}
	}
	pruned := false
	for i, a := range answers {
		switch b := r.batches[i]; {
		case a.pruned:
			b.prunedAt.SetBit(&b.prunedAt, r.member, 1)
			pruned = true
		case a.data == nil:
			failed = true
		case !b.fetched:
			b.fetched, b.data = true, a.data
			w.bytes += len(a.data)
			w.message[b.author] = (len(a.data) - keys.SealOverhead) / b.entry.Messages
		}
	}
	if !lostRace {
		w.sources[r.member].record(now.Sub(r.began), failed, pruned, now)
	}
	for _, other := range w.runs {
		if allFetched(other.batches) {
			other.cancel()
		}
	}
}

func allFetched(batches []*wantedBatch) bool {
	return !slices.ContainsFunc(batches, func(b *wantedBatch) bool { return !b.fetched })
}

// takeReady removes the fetched batches from the start of the window, for one write. It stops once their size
// reaches room or placeBytes. After the write, the caller must subtract the returned size from w.bytes.
func (w *window) takeReady(room int64) (ready []store.Copied, size int) {
	for len(w.batches) > 0 && w.batches[0].fetched && int64(size) < min(room, placeBytes) {
		b := w.batches[0]
		ready = append(ready, store.Copied{Listed: store.Listed(b.entry), Author: b.author, Data: b.data, Unproven: b.unproven})
		size += len(b.data)
		b.data, w.batches[0], w.batches = nil, nil, w.batches[1:]
	}
	return ready, size
}

// holders returns the members that may have b. It leaves out a member whose last run failed, if the operator
// has said to go on without that member.
func (w *window) holders(b *wantedBatch) (members []int) {
	for member, s := range w.sources {
		if member != w.self && b.mayBeAt(member) && (!w.named[member] || !s.failed) {
			members = append(members, member)
		}
	}
	return members
}

// failing returns the holders of the first batch, if every one of them fails to answer.
func (w *window) failing() []int {
	b := w.awaited()
	if b == nil {
		return nil
	}
	holders := w.holders(b)
	if slices.ContainsFunc(holders, func(member int) bool { return !w.sources[member].failed }) {
		return nil
	}
	return holders
}

// exhausted reports whether the copying must end because too few members keep the next batch. That is so if the
// batch has no holder, or if n−f members have pruned it and the others have not sent it within merge.Grace. The
// others get that time only once, and not again for each batch. The n−f members have pruned nearly all older
// batches too, so each of those would cause the same wait.
func (w *window) exhausted(now time.Time) bool {
	b := w.awaited()
	if b == nil {
		return false
	}
	if len(w.holders(b)) == 0 {
		return true
	}
	n, pruned := len(w.sources), 0
	for member := range n {
		if !b.mayBeAt(member) {
			pruned++
		}
	}
	if pruned < n-(n-1)/3 {
		return false
	}
	if w.mostlyPrunedAt.IsZero() {
		w.mostlyPrunedAt = now
	}
	return now.Sub(w.mostlyPrunedAt) >= merge.Grace
}
