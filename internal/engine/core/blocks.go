package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
)

// pacedBlocks runs the blocks of an ordered epoch, with a rest between two blocks while the group is busy.
//
// A block costs the same however few batches it holds. If each block began the moment that the last had ended, a
// trickle of batches could keep the processors busy with agreeing. So if batches are already waiting when a block
// ends, we rest before we propose. The rest is in proportion to the time that our writes for that block took. It
// is therefore long where the processors or the disk are the limit, and next to nothing where the network is.
//
// A batch that finds the group idle never waits. Neither do batches that fill half of their sender's window.
type pacedBlocks struct {
	*agreement.Blocks
	members int
	window  uint64

	writing   bool          // the write under way has statements of ours
	spent     time.Duration // on such writes, since the open block began
	restUntil time.Time     // zero unless we are resting
}

func (p *pacedBlocks) settle(now time.Time) (moved bool, err error) {
	if !p.restUntil.IsZero() && (!now.Before(p.restUntil) || 2*p.longestWaiting() >= p.window) {
		p.restUntil = time.Time{}
	}
	before := p.Block()
	if moved, err = p.Settle(!p.restUntil.IsZero()); p.Block() != before {
		if p.restUntil = (time.Time{}); p.longestWaiting() > 0 {
			p.restUntil = now.Add(min(p.spent/restDivisor, longestRest))
		}
		p.spent = 0
	}
	return moved, err
}

// longestWaiting returns the most slots that any one sender has waiting for a block.
func (p *pacedBlocks) longestWaiting() (slots uint64) {
	for sender := range p.members {
		slots = max(slots, p.Waiting(sender))
	}
	return slots
}

// Flush also notes whether the write that begins now has statements of ours.
func (p *pacedBlocks) Flush() agreement.Turn {
	p.writing = p.HasOutput()
	return p.Blocks.Flush()
}

func (p *pacedBlocks) onSynced(took time.Duration) {
	if p.writing {
		p.spent += took
	}
}
