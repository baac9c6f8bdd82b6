package engine

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A pacer decides how soon a batch may follow others of ours that are still under way.
// With none under way there is never a wait. It is given the time.
//
// Each batch costs every member the same work, however little it holds, so the budget is
// the group's. If each of S senders seals one every gap, and each batch spends q in queues,
// then S·q/gap are queued (Little's law). The pacer sets gap = S·q/budget, with a budget that
// keeps the processors busy and no more. docs/performance.md has the whole model.
//
// q is what a delivery takes beyond two of the quickest round trips to a quorum, which
// cover its four hops and syncs. A least time cannot inflate under load.
type pacer struct {
	quorum     int // of ECHOs, without our own
	peers      []pacedPeer
	slots      [2 * protocol.Window]pacedSlot
	lastSealed time.Time

	// As of our last delivery.
	took    time.Duration // from sealing to delivery, lately; zero until measured
	trip    time.Duration
	senders int

	trips []time.Duration // scratch
}

type pacedPeer struct {
	trip     time.Duration // the least from our sealing to its ECHO; zero until measured
	echoed   uint64        // our latest slot that it has
	lastInit time.Time
}

type pacedSlot struct {
	number uint64
	sealed time.Time
}

func newPacer(members int) pacer {
	return pacer{quorum: (members + (members-1)/3) / 2, peers: make([]pacedPeer, members)}
}

// wait returns how long a batch of some weight should wait; zero or less is not at all.
func (p *pacer) wait(now time.Time, underWay uint64, weight int) time.Duration {
	if underWay == 0 {
		return 0
	}
	return p.lastSealed.Add(p.gap(weight)).Sub(now)
}

func (p *pacer) gap(weight int) time.Duration {
	if p.took == 0 {
		return firstGap
	}
	// A large batch gains little by growing, and needs others behind it to keep the disk
	// and the links busy at once.
	senders, bulk := float64(p.senders), float64(weight)/bulkBytes
	budget := leastBudget + senders*bulk*bulk
	queued := max(p.took-2*p.trip, 0)
	// The window is spread evenly, or it would leave in a burst and then be shut.
	return min(max(time.Duration(senders*float64(queued)/budget), p.took/protocol.Window), longestGap)
}

// isActive reports whether a member that sent its last batch then counts as a sender.
func (p *pacer) isActive(now, lastBatch time.Time) bool { return now.Sub(lastBatch) < 2*p.took }

func (p *pacer) slot(number uint64) *pacedSlot { return &p.slots[number%uint64(len(p.slots))] }

func (p *pacer) sealedAt(number uint64) (time.Time, bool) {
	s := p.slot(number)
	return s.sealed, s.number == number
}

func (p *pacer) onSealed(number uint64, now time.Time) {
	p.lastSealed, *p.slot(number) = now, pacedSlot{number, now}
}

func (p *pacer) onInit(member int, now time.Time) { p.peers[member].lastInit = now }

func (p *pacer) onEcho(member int, number uint64, now time.Time) {
	sealed, known := p.sealedAt(number)
	if !known {
		return
	}
	peer, trip := &p.peers[member], max(now.Sub(sealed), time.Microsecond)
	if peer.trip == 0 || trip < peer.trip {
		peer.trip = trip
	}
	peer.echoed = max(peer.echoed, number)
}

// onNewLink forgets a round trip, for the path may be a longer one.
func (p *pacer) onNewLink(member int) { p.peers[member].trip = 0 }

func (p *pacer) onDelivered(number uint64, now time.Time) {
	sealed, known := p.sealedAt(number)
	if !known {
		return
	}
	took := max(now.Sub(sealed), time.Microsecond)
	if p.took == 0 || took < p.took/2 { // as after an outage
		p.took = took
	}
	p.took += (took - p.took) / 4
	p.senders, p.trips = 1, p.trips[:0]
	for _, peer := range p.peers {
		if p.isActive(now, peer.lastInit) {
			p.senders++
		}
		if peer.trip > 0 && peer.echoed+1 >= number { // not one that is down
			p.trips = append(p.trips, peer.trip)
		}
	}
	if slices.Sort(p.trips); p.quorum > 0 && len(p.trips) >= p.quorum {
		p.trip = p.trips[p.quorum-1]
	}
}
