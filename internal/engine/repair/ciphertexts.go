package repair

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A fetch waits for one ciphertext: first from the sender's log, and then from one
// peer after another, for as long as it takes.
type fetch struct {
	source   int       // the member that was asked last, or one of the two below
	since    time.Time // when we began to wait for that
	received uint64    // the source's bytes by then
	tried    []int     // the members asked in this pass
	passes   int
}

const (
	senderLog = -1
	nobody    = -2
)

func (r *round) planCiphertexts(wants []protocol.Want) {
	wanted := map[protocol.Slot]bool{}
	for _, want := range wants {
		if !want.Ciphertext {
			continue
		}
		wanted[want.Slot] = true
		f := r.fetches[want.Slot]
		if f == nil {
			f = &fetch{source: senderLog, since: r.now, received: r.peers[want.Slot.Sender].Received}
			r.fetches[want.Slot] = f
		}
		if !r.keepsWaiting(want.Slot, f) {
			r.askNext(want, f)
		}
	}
	keepOnly(r.fetches, wanted)
}

func (r *round) keepsWaiting(slot protocol.Slot, f *fetch) bool {
	var source *peer
	var granted time.Time
	switch f.source {
	case nobody:
		return false
	case senderLog:
		source = &r.peers[slot.Sender]
		if !source.Online || source.Proposed >= slot.Number {
			return false // it cannot come that way now
		}
		granted = r.now.Add(source.graceLeft())
		source.awaited = true
	default:
		source = &r.peers[f.source]
		granted = f.since.Add(r.patience << min(f.passes, 3))
	}
	until := granted
	if f.source != senderLog || !r.roomy {
		until = later(granted, r.earnedBy(source, slot, f))
	}
	if !until.After(r.now) {
		return false
	}
	r.crawling = r.crawling || f.source == senderLog && (source.Receiving || until.After(granted))
	r.wakeAt(until)
	return true
}

// earnedBy returns until when a source's bytes justify waiting for it.
func (r *round) earnedBy(source *peer, slot protocol.Slot, f *fetch) time.Time {
	// More than the batches up to this one can hold is not on the way to it.
	batches := slot.Number - min(r.peers[slot.Sender].Committed, slot.Number)
	if source.Received-f.received > batches*wire.MaxCiphertext+piece {
		return time.Time{}
	}
	if source.Receiving { // a piece shows only once all of it is here
		return later(source.earned, f.since).Add(timeFor(piece, r.perByte))
	}
	return source.earned
}

// askNext reaches every peer in the end, whatever the faulty ones do.
func (r *round) askNext(want protocol.Want, f *fetch) {
	member, ok := r.cheapest(want.Slot.Sender, f.tried)
	if !ok {
		again := f.since.Add(min(r.patience<<min(f.passes, 8), longestPatience))
		if again.After(r.now) {
			r.wakeAt(again)
			return
		}
		if member, ok = r.cheapest(want.Slot.Sender, nil); !ok {
			r.wakeAt(r.now.Add(lookAgain))
			return
		}
		f.tried, f.passes = nil, f.passes+1
	}
	f.source, f.since, f.received = member, r.now, r.peers[member].Received
	f.tried = append(f.tried, member)
	r.queries[member] = append(r.queries[member], wire.Query{Slot: want.Slot, Ciphertext: want.Digest})
	r.wakeAt(r.now.Add(r.patience))
}

// cheapest picks a free peer. The sender, who has had its chance, comes last.
func (r *round) cheapest(sender int, except []int) (member int, ok bool) {
	for i := range r.peers {
		if i == sender || !r.free(i) || slices.Contains(except, i) {
			continue
		}
		if !ok || r.peers[i].cost < r.peers[member].cost {
			member, ok = i, true
		}
	}
	if !ok && sender != nobody && r.free(sender) && !slices.Contains(except, sender) {
		return sender, true
	}
	return member, ok
}

// planProbe finds out whether it is our own link that makes a ciphertext crawl. It
// times a request for READYs, whose answer is small but of a known size.
func (r *round) planProbe() (Request, bool) {
	if !r.crawling || r.roomy {
		return Request{}, false
	}
	if r.nextProbe.After(r.now) {
		r.wakeAt(r.nextProbe)
		return Request{}, false
	}
	var sending []int // an answer of theirs would queue behind what crawls
	for i := range r.peers {
		if r.peers[i].Receiving || r.peers[i].awaited {
			sending = append(sending, i)
		}
	}
	member, ok := r.cheapest(nobody, sending)
	if !ok {
		return Request{}, false
	}
	r.nextProbe = r.now.Add(longestPatience) // in case this one never ends
	r.wakeAt(r.nextProbe)
	probe := r.request(member, slices.Repeat([]wire.Query{{Slot: probedSlot}}, wire.MaxQueries))
	probe.probe = true
	return probe, true
}
