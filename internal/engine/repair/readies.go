package repair

import (
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// planReadies plans the requests for missing READYs. A peer whose log is paused is asked soon, because its READY
// may be in the part of its log that we cannot read yet. Any other peer's READY must be on its way, so that peer
// is asked only after readyTimeout.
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

// askForReadies asks a member about all the slots, as soon as a request is due for any of them.
func (r *round) askForReadies(member int, slots []protocol.Slot) {
	peer, due := &r.peers[member], false
	for _, slot := range slots {
		since, rest := r.lacksReadiesSince[slot], readyTimeout
		if peer.Paused { // back off: the longer READYs are missing, the less often we ask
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
	// One request may not have room for all slots, and some slots never get their READYs. If we always began with
	// the first slot, those could fill every request. So each request continues where the last one to this peer
	// ended.
	for range min(len(slots), wire.MaxQueries-len(r.queries[member])) {
		peer.lastReady = (peer.lastReady + 1) % len(slots)
		r.queries[member] = append(r.queries[member], wire.Query{Slot: slots[peer.lastReady]})
	}
}
