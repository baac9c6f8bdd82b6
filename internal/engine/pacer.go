package engine

import (
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A pacer decides how soon a batch may follow others that are still under way. With
// none under way there is never a wait.
//
// Each batch costs every member the same curve work, however little it holds. Over
// long links that work is spare, and the whole window should be in use. But once
// batches queue for the processor, more of them only add delay, and it is better to
// let messages gather. The pacer tells the two apart by comparing the time that
// batches take now with the least they have taken.
type pacer struct {
	minDepth      float64
	longestGap    time.Duration
	least, recent time.Duration // from sealing to delivery; zero until measured
	lastSealed    time.Time
	lastDelivered time.Time
	slots         [2 * protocol.Window]pacedSlot
}

type pacedSlot struct {
	number uint64
	sealed time.Time
	alone  bool // it followed a quiet spell, so it waited behind nothing of ours
}

const (
	// However busy we are, this many batches may be under way, so that there is work
	// to do while one waits for a disk. A small group has fewer other senders to fill in.
	minDepth, minDepthIfSmall = 2, 4
	smallGroup                = 5
	// The longest gap keeps one slow batch, as during an outage, from holding up the
	// next. It grows as the work for a batch does.
	longestGapFloor   = 50 * time.Millisecond
	longestGapPerPair = 500 * time.Microsecond
)

func newPacer(members int) pacer {
	p := pacer{minDepth: minDepth, longestGap: max(longestGapFloor, time.Duration(members*members)*longestGapPerPair)}
	if members <= smallGroup {
		p.minDepth = minDepthIfSmall
	}
	return p
}

// wait returns how long the next batch should wait; zero or less is not at all.
func (p *pacer) wait(now time.Time) time.Duration {
	gap := p.longestGap / 4
	if p.recent > 0 {
		ratio := float64(p.least) / float64(p.recent)
		depth := max(p.minDepth, protocol.Window*ratio*ratio)
		gap = min(time.Duration(float64(p.recent)/depth), p.longestGap)
	}
	return p.lastSealed.Add(gap).Sub(now)
}

func (p *pacer) slot(number uint64) *pacedSlot { return &p.slots[number%uint64(len(p.slots))] }

func (p *pacer) sealedAt(number uint64) (time.Time, bool) {
	s := p.slot(number)
	return s.sealed, s.number == number
}

func (p *pacer) onSealed(number uint64, now time.Time, first bool) {
	p.lastSealed = now
	*p.slot(number) = pacedSlot{number, now, first && now.Sub(p.lastDelivered) > p.recent}
}

func (p *pacer) onDelivered(number uint64, now time.Time) {
	s := p.slot(number)
	p.lastDelivered = now
	if s.number != number {
		return
	}
	took := max(now.Sub(s.sealed), time.Microsecond)
	if p.recent == 0 {
		p.least, p.recent = took, took
	}
	p.recent += (took - p.recent) / 4
	if s.alone { // the network itself may have become slower
		p.least += (took - p.least) / 4
	}
	p.least = min(p.least, took)
}
