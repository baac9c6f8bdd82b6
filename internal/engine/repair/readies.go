package repair

import (
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// planReadies asks soon where a paused log may be hiding a READY. Elsewhere READYs
// must be on their way, and are asked for only as a last resort.
func (r *round) planReadies(wants []protocol.Want) {
	wanted := map[protocol.Slot]bool{}
	for _, want := range wants {
		if !want.Readies {
			continue
		}
		wanted[want.Slot] = true
		if _, known := r.unready[want.Slot]; !known {
			r.unready[want.Slot] = r.now
		}
	}
	keepOnly(r.unready, wanted)
	for member := range r.peers {
		if r.free(member) {
			r.askForReadies(member)
		}
	}
}

// askForReadies asks about all slots once any is due.
func (r *round) askForReadies(member int) {
	peer, due := &r.peers[member], false
	for _, since := range r.unready {
		rest := lastResort
		if peer.Paused { // the longer it has lacked them, the more rarely
			rest = min(max(peer.askedReadies.Sub(since), leastPatience), lastResort)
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
	// Some wants are never met. The map's random order keeps them from crowding the
	// others out of every request.
	for slot := range r.unready {
		if len(r.queries[member]) < wire.MaxQueries {
			r.queries[member] = append(r.queries[member], wire.Query{Slot: slot})
		}
	}
}
