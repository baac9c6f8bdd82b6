package repair

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A fetch is the attempt to get one missing ciphertext. It first waits for the ciphertext to arrive in the
// sender's log, and then asks one peer after another until the ciphertext arrives.
type fetch struct {
	log    wait // the wait for the sender's log
	answer wait // the wait for the peer that was asked last; zero once its request has ended
	asked  time.Time
	tried  []int // the members asked in this pass over the peers
	passes int
}

// A wait is the state of waiting for one peer. Bytes that arrive from the peer extend the wait, until its
// total of received bytes passes limit.
type wait struct {
	source *peer
	since  time.Time
	limit  uint64
}

const nobody = -1

func (r *round) planCiphertexts(wants []protocol.Want) {
	wanted := map[protocol.Slot]bool{}
	for _, want := range wants {
		if !want.Ciphertext {
			continue
		}
		wanted[want.Slot] = true
		f := r.fetches[want.Slot]
		if f == nil {
			f = &fetch{log: r.waitFor(want.Slot.Sender, want.Slot)}
			r.fetches[want.Slot] = f
		}
		if !r.awaitsAnswer(f) && !r.awaitsLog(want.Slot, f) {
			r.askNext(want, f)
		}
	}
	keepOnly(r.fetches, wanted)
}

// waitFor begins a wait for a member to send a slot's ciphertext. The sender's earlier uncommitted batches
// may come first, so the byte limit allows for all of them at the largest size. A member that sends more than
// that is not getting any closer to this slot.
func (r *round) waitFor(member int, slot protocol.Slot) wait {
	source, batches := &r.peers[member], slot.Number-min(r.peers[slot.Sender].Committed, slot.Number)
	return wait{source: source, since: r.now, limit: source.Received + batches*(wire.MaxCiphertext+pieceBytes)}
}

func (r *round) awaitsAnswer(f *fetch) bool {
	if f.answer.source == nil {
		return false
	}
	return r.waitsUntil(f.asked.Add(r.timeout<<min(f.passes, 3))) || r.waitsForBytes(f.answer)
}

func (r *round) awaitsLog(slot protocol.Slot, f *fetch) bool {
	sender := f.log.source
	if !sender.Online || sender.Proposed >= slot.Number {
		return false // the sender is offline, or its log is already past the slot's INIT
	}
	sender.awaited = true
	r.slowTransfer = r.slowTransfer || sender.Receiving
	if f.asked.IsZero() && r.waitsUntil(r.now.Add(sender.graceLeft())) {
		return true
	}
	if r.trialFetch {
		r.trialFetch = false
		return false
	}
	return !r.hasSpareBandwidth() && r.waitsForBytes(f.log)
}

// waitsForBytes reports whether a peer is sending fast enough to be worth waiting for.
func (r *round) waitsForBytes(w wait) bool {
	until := w.source.creditUntil
	if w.source.Receiving { // up to pieceBytes may be in transit, and not yet counted in Received
		until = later(until, w.since).Add(timeFor(pieceBytes, r.perByte))
	}
	if silent := w.source.lastByte.Add(max(r.pieceTime, longestGrace)); r.Impatient && silent.Before(until) {
		until = silent
	}
	waits := w.source.Received <= w.limit && r.waitsUntil(until)
	r.slowTransfer = r.slowTransfer || waits
	return waits
}

func (r *round) waitsUntil(t time.Time) bool {
	if t.After(r.now) {
		r.wakeAt(t)
	}
	return t.After(r.now)
}

// askNext asks the next peer for a ciphertext. It tries every free peer before it asks any again, so it
// reaches each peer in the end, whatever the faulty ones do.
func (r *round) askNext(want protocol.Want, f *fetch) {
	member, ok := r.cheapest(want.Slot.Sender, f.tried)
	if !ok {
		if r.waitsUntil(f.asked.Add(min(r.timeout<<min(f.passes, 8), maxTimeout))) {
			return
		}
		member, ok = r.cheapest(want.Slot.Sender, nil)
		if !ok {
			r.wakeAt(r.now.Add(peerRetryInterval))
			return
		}
		f.tried, f.passes = nil, f.passes+1
	}
	f.answer, f.asked = r.waitFor(member, want.Slot), r.now
	f.tried = append(f.tried, member)
	r.queries[member] = append(r.queries[member], wire.Query{Slot: want.Slot, Ciphertext: want.Digest})
	r.wakeAt(r.now.Add(r.timeout))
}

// cheapest returns the peer that answered fastest last time (see effectiveCost), among those that are online and
// have no request under way. The sender has already failed to send the ciphertext, so it is chosen only if no
// other peer is free.
func (r *round) cheapest(sender int, except []int) (member int, ok bool) {
	for i := range r.peers {
		if i == sender || !r.free(i) || slices.Contains(except, i) {
			continue
		}
		if !ok || r.peers[i].effectiveCost(r.now) < r.peers[member].effectiveCost(r.now) {
			member, ok = i, true
		}
	}
	if !ok && sender != nobody && r.free(sender) && !slices.Contains(except, sender) {
		return sender, true
	}
	return member, ok
}
