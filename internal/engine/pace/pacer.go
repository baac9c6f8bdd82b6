package pace

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A pacer decides how soon a batch may follow others of ours that are still under way.
// It is given the time.
//
// Each batch costs every member the same work, however little it holds, so the budget is
// the group's. If each of S senders keeps d batches under way, and each spends q of its time
// T in queues, then S·d·q/T are queued (Little's law). The pacer moves d towards where that
// meets a budget which keeps the processors busy and no more, and seals a batch every T/d.
// docs/performance.md has the whole model.
//
// q is what T has beyond two of the quickest round trips to a quorum, which cover a
// delivery's four hops and syncs. A least time cannot inflate under load.
type pacer struct {
	quorum                   int // the peers whose shares a delivery needs
	peers                    []pacedPeer
	slots                    [2 * protocol.Window]pacedSlot
	lastSealed, lastEnqueued time.Time

	// As of our last delivery.
	deliveryTime time.Duration // T, lately; zero until measured
	roundTrip    time.Duration
	depth        float64 // d
	bytes        int64   // of all our batches that are delivered
	rate         float64 // bytes delivered a second, while the last batch was under way

	roundTrips []time.Duration // scratch
}

type pacedPeer struct {
	roundTrip time.Duration // the least from our sealing to its ECHO; zero until measured
	echoed    uint64        // our latest slot that it has
	lastInit  time.Time
	steady    bool // that followed closely on the one before
}

type pacedSlot struct {
	number uint64
	sealed time.Time
	bytes  int
	before int64 // the pacer's bytes as this batch was sealed
}

func newPacer(members int) pacer {
	return pacer{quorum: members - (members-1)/3 - 1, peers: make([]pacedPeer, members), depth: firstDepth}
}

// wait returns how long a batch of some weight should wait; zero or less is not at all.
func (p *pacer) wait(now time.Time, underWay uint64, size int) time.Duration {
	wait := p.groupWait(now, underWay, size)
	if size >= bulkBytes {
		return wait
	}
	// While calls follow each other closely into the publish queue, a small batch lingers. The work of
	// each batch competes with those callers' writes, so fewer batches let the callers go faster.
	return max(wait, min(p.lastSealed.Add(maxCoalesce).Sub(now), p.lastEnqueued.Add(coalesceAfterCall).Sub(now)))
}

// groupWait is the wait that keeps the group within its budget.
func (p *pacer) groupWait(now time.Time, underWay uint64, size int) time.Duration {
	bulk := float64(size) / bulkBytes
	depth := min(p.depth+bulk*bulk*min(1, bulkBudget/float64(p.senders(now))), protocol.Window)
	gap := time.Duration(float64(p.deliveryTime) / depth)
	switch {
	case underWay == 0:
		return 0
	case p.deliveryTime == 0:
		gap = firstGap
	case float64(underWay) >= depth:
		// A delivery should make room. Without a quorum none will, and the window still fills.
		gap = 2 * p.deliveryTime
	}
	return p.lastSealed.Add(min(gap, longestGap)).Sub(now)
}

// isActive reports whether a member that sent its last batch then counts as a sender.
func (p *pacer) isActive(now, lastBatch time.Time) bool { return now.Sub(lastBatch) < 2*p.deliveryTime }

func (p *pacer) slot(number uint64) *pacedSlot { return &p.slots[number%uint64(len(p.slots))] }

func (p *pacer) sealedAt(number uint64) (time.Time, bool) {
	s := p.slot(number)
	return s.sealed, s.number == number
}

func (p *pacer) onSealed(number uint64, now time.Time, bytes int) {
	p.lastSealed, *p.slot(number) = now, pacedSlot{number, now, bytes, p.bytes}
}

func (p *pacer) onInit(member int, now time.Time) {
	peer := &p.peers[member]
	peer.lastInit, peer.steady = now, p.isActive(now, peer.lastInit)
}

func (p *pacer) onEcho(member int, number uint64, now time.Time) {
	sealed, known := p.sealedAt(number)
	if !known {
		return
	}
	peer, roundTrip := &p.peers[member], max(now.Sub(sealed), time.Microsecond)
	if peer.roundTrip == 0 || roundTrip < peer.roundTrip {
		peer.roundTrip = roundTrip
	}
	peer.echoed = max(peer.echoed, number)
}

// onNewLink forgets a round trip, for the path may be a longer one.
func (p *pacer) onNewLink(member int) { p.peers[member].roundTrip = 0 }

func (p *pacer) onDelivered(number uint64, now time.Time) {
	sealed, known := p.sealedAt(number)
	if !known {
		return
	}
	took := max(now.Sub(sealed), time.Microsecond)
	p.bytes += int64(p.slot(number).bytes)
	p.rate = float64(p.bytes-p.slot(number).before) / took.Seconds()
	if p.deliveryTime == 0 || took < p.deliveryTime/2 { // as after an outage
		p.deliveryTime = took
	}
	p.deliveryTime += (took - p.deliveryTime) / 4
	p.measureRoundTrip(number)

	// Over the d deliveries of one round this makes d into d·(T−q)/T + budget/S. To jump to
	// the answer would overshoot, since T tells of the queue as it was a round ago.
	target := p.depth*float64(2*p.roundTrip)/float64(took) + queueBudget/float64(p.senders(now))
	p.depth = min(p.depth+(target-p.depth)/max(p.depth, 1), protocol.Window)
}

func (p *pacer) senders(now time.Time) int {
	count := 1
	for _, peer := range p.peers {
		if p.isActive(now, peer.lastInit) {
			count++
		}
	}
	return count
}

// measureRoundTrip leaves out the peers that have not echoed lately, as they may be down.
func (p *pacer) measureRoundTrip(delivered uint64) {
	p.roundTrips = p.roundTrips[:0]
	for _, peer := range p.peers {
		if peer.roundTrip > 0 && peer.echoed+1 >= delivered {
			p.roundTrips = append(p.roundTrips, peer.roundTrip)
		}
	}
	if slices.Sort(p.roundTrips); p.quorum > 0 && len(p.roundTrips) >= p.quorum {
		p.roundTrip = p.roundTrips[p.quorum-1]
	}
}
