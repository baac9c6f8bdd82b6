package pace

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A pacer decides how soon we may seal a batch while earlier batches of ours are still in flight.
//
// A batch costs every member about the same work however little it holds, so the pacer limits the number of
// batches that are queued in the whole group, from all senders. Suppose that each of S senders keeps d batches in
// flight, and that each batch takes the time T to deliver, of which it spends q in queues. Then S·d·q/T batches
// are queued in the group (Little's law). The pacer moves d towards the value at which this equals queueBudget,
// which is just enough to keep the processors busy. It then seals a batch every T/d. docs/performance.md has the
// whole model.
//
// The pacer estimates q as T minus two of the fastest round trips to a quorum. Two round trips cover a
// delivery's four network hops and their syncs. It uses the fastest round trip because load cannot inflate a
// minimum.
//
// In an ordered epoch a delivery takes many more hops. How many depends on whether a member is down, and on how
// long the batch has to wait for the open block to end. So there the pacer measures the fraction q/T only up to the
// commit, which takes at most three hops, and assumes the same fraction for the rest of the way.
type pacer struct {
	quorum                   int // how many peers' decryption shares a delivery needs
	peers                    []pacedPeer
	slots                    [2 * protocol.Window]pacedSlot
	lastSealed, lastEnqueued time.Time

	// These are updated each time a batch of ours is delivered.
	deliveryTime time.Duration // T, as a moving average; zero until measured
	roundTrip    time.Duration
	depth        float64 // d
	bytes        int64   // total size of our delivered batches
	rate         float64 // bytes delivered a second while the last batch was in flight

	roundTrips []time.Duration // scratch
}

type pacedPeer struct {
	roundTrip time.Duration // least time from sealing a batch to this peer's ECHO; zero until measured
	echoed    uint64        // our latest slot that the peer has echoed
	lastInit  time.Time
	steady    bool // the peer's last INIT came soon after the one before
}

type pacedSlot struct {
	number uint64
	sealed time.Time
	bytes  int
	before int64 // pacer.bytes at the time when this batch was sealed

	toCommit time.Duration // how long the batch took to commit; set only in an ordered epoch
}

func newPacer(members int) pacer {
	return pacer{quorum: members - (members-1)/3 - 1, peers: make([]pacedPeer, members), depth: firstDepth}
}

// wait returns how long a batch of the given size should wait before it is sealed. Zero or less means not at
// all.
func (p *pacer) wait(now time.Time, underWay uint64, size int) time.Duration {
	wait := p.groupWait(now, underWay, size)
	if size >= bulkBytes {
		return wait
	}
	// While calls are entering the publish queue in quick succession, a small batch waits to coalesce more of
	// them. Each of those callers waits for a write to disk, and the work for each batch delays such writes, so
	// fewer batches let the callers go faster.
	return max(wait, min(p.lastSealed.Add(maxCoalesce).Sub(now), p.lastEnqueued.Add(coalesceAfterCall).Sub(now)))
}

// groupWait returns the wait that keeps the group within its budget of queued batches.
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
		// Enough batches are in flight, so normally the next delivery ends this wait. Without a quorum there
		// is no delivery, and we go on sealing slowly until the window is full.
		gap = 2 * p.deliveryTime
	}
	return p.lastSealed.Add(min(gap, longestGap)).Sub(now)
}

// isActive reports whether a member whose last batch came at lastBatch still counts as a sender.
func (p *pacer) isActive(now, lastBatch time.Time) bool { return now.Sub(lastBatch) < 2*p.deliveryTime }

func (p *pacer) slot(number uint64) *pacedSlot { return &p.slots[number%uint64(len(p.slots))] }

func (p *pacer) sealedAt(number uint64) (time.Time, bool) {
	s := p.slot(number)
	return s.sealed, s.number == number
}

func (p *pacer) onSealed(number uint64, now time.Time, bytes int) {
	p.lastSealed, *p.slot(number) = now, pacedSlot{number: number, sealed: now, bytes: bytes, before: p.bytes}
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

// onNewLink forgets the round trip to a peer, because the new stream may take a longer path.
func (p *pacer) onNewLink(member int) { p.peers[member].roundTrip = 0 }

func (p *pacer) onAwaitingBlock(number uint64, now time.Time) {
	if sealed, known := p.sealedAt(number); known {
		p.slot(number).toCommit = max(now.Sub(sealed), time.Microsecond)
	}
}

func (p *pacer) onDelivered(number uint64, now time.Time) {
	sealed, known := p.sealedAt(number)
	if !known {
		return
	}
	took := max(now.Sub(sealed), time.Microsecond)
	p.bytes += int64(p.slot(number).bytes)
	p.rate = float64(p.bytes-p.slot(number).before) / took.Seconds()
	if p.deliveryTime == 0 || took < p.deliveryTime/2 { // much faster than before, as after an outage
		p.deliveryTime = took
	}
	p.deliveryTime += (took - p.deliveryTime) / 4
	p.measureRoundTrip(number)

	// Move the depth d a step towards its target; the comment on pacer defines the letters. A round is d
	// deliveries, and its steps together turn d into d·(T−q)/T + queueBudget/S. Setting d at once to the value
	// that meets the budget would overshoot, because T reflects the queue as it was one round ago.
	unqueued := float64(2*p.roundTrip) / float64(took)
	if toCommit := p.slot(number).toCommit; toCommit > 0 {
		unqueued = 1.5 * float64(p.roundTrip) / float64(toCommit)
	}
	target := p.depth*unqueued + queueBudget/float64(p.senders(now))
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

// measureRoundTrip finds the round trip to the nearest quorum. It leaves out peers that have not echoed our
// recent slots, as they may be down.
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
