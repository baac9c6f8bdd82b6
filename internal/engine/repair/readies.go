package repair

import (
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// planReadies asks soon where a paused log may be hiding a READY. Elsewhere READYs
// must be on their way, and are asked for only as a last resort.
func (r *round) planReadies(wants []protocol.Want) {
	var slots []protocol.Slot
	wanted := map[protocol.Slot]bool{}
	for _, want := range wants {
		if !want.Readies {
			continue
		}
		wanted[want.Slot], slots = true, append(slots, want.Slot)
		if _, known := r.lacksReadiesSince[want.Slot]; !known {
			r.lacksReadiesSince[want.Slot] = r.now
		}
	}
	keepOnly(r.lacksReadiesSince, wanted)
	for member := range r.peers {
		if r.free(member) {
			r.askForReadies(member, slots)
		}
	}
}

// askForReadies asks about all slots once any is due.
func (r *round) askForReadies(member int, slots []protocol.Slot) {
	peer, due := &r.peers[member], false
	for _, slot := range slots {
		since, rest := r.lacksReadiesSince[slot], readyTimeout
		if peer.Paused { // the longer it has lacked them, the more rarely
			rest = min(max(peer.askedReadies.Sub(since), minTimeout), readyTimeout)
		}
		if at := later(since, peer.askedReadies).Add(rest); at.After(r.now) {
			r.wakeAt(at)
		} else {
			due = true
		}
	}
	if !due {
		return
	}
	peer.askedReadies = r.now
	// Some wants are never met. To keep them from crowding the others out of every request,
	// each request begins where the last one to this peer ended.
	for range min(len(slots), wire.MaxQueries-len(r.queries[member])) {
		peer.lastReady = (peer.lastReady + 1) % len(slots)
		r.queries[member] = append(r.queries[member], wire.Query{Slot: slots[peer.lastReady]})
	}
}
