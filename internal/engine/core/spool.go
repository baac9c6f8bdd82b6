package core

import (
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A sieve picks the ciphertexts to spool, which is to put them on disk before the machine
// hears of them. Then no vote waits for their sync but those behind them in their own log.
//
// One of middling size is quicker through Pebble, which needs no second sync. But each
// compaction writes it again, and that stalls the votes once such ciphertexts come thick and fast.
type sieve struct {
	thick atomic.Bool // the sealer reads it too

	// The core's own.
	since time.Time
	bytes int
}

func isMiddling(c keys.Ciphertext) bool { return len(c.Data) > middlingBytes && !store.IsLarge(c) }

func (s *sieve) picks(c keys.Ciphertext) bool {
	return store.IsLarge(c) || isMiddling(c) && s.thick.Load()
}

// count leaves out the large ones, so that a flood of those alone puts no others behind it.
func (s *sieve) count(now time.Time, c keys.Ciphertext) {
	if !isMiddling(c) {
		return
	}
	s.bytes += len(c.Data)
	if elapsed := now.Sub(s.since); elapsed >= sievePeriod {
		s.thick.Store(float64(s.bytes) > thickRate*elapsed.Seconds())
		s.since, s.bytes = now, 0
	}
}

// awaitsSpool reports whether a log must wait at this frame for the spooler. A slot gets
// that once, and only if the machine is sure to want it, or a peer could fill the disk.
func (c *Core) awaitsSpool(member int, frame *streams.Incoming) (bool, error) {
	in := &c.intakes[member]
	if in.spooling != nil {
		return true, nil
	}
	if frame.Ciphertext == nil || !c.sieve.picks(*frame.Ciphertext) || c.machine.Stopped() {
		return false, nil
	}
	number, sender := frame.Slot.Number, c.machine.Progress(member)
	if number != sender.Proposed+1 || number <= max(sender.Committed, in.lastSpooled) || number > sender.Committed+c.cfg.Window {
		return false, nil
	}
	if size, err := c.cfg.Store.Size(frame.Slot); size > 0 || err != nil { // repair was quicker
		return false, err
	}
	in.spooling, in.lastSpooled = &store.Spooled{Slot: frame.Slot, Ciphertext: *frame.Ciphertext}, number
	c.out.Spool = append(c.out.Spool, Spooled{member, in.spooling})
	return true, nil
}

func (c *Core) onSpooled(e Spooled) error {
	in := &c.intakes[e.Member]
	in.spooling, in.spooled = nil, e.Ciphertext
	c.next.Spooled = append(c.next.Spooled, e.Ciphertext)
	_, err := c.read(e.Member)
	return err
}

// takeSpooled returns this INIT's ciphertext, if it was spooled and is wanted. That may have
// been on a stream that has since broken. One that is not returned still counts against its
// sender, for it is on disk.
func (c *Core) takeSpooled(member int, init protocol.Frame, wanted bool) *store.Spooled {
	spooled := c.intakes[member].spooled
	if spooled == nil || init.Kind != protocol.Init {
		return nil
	}
	c.intakes[member].spooled = nil
	if spooled.Slot != init.Slot || spooled.Digest != init.Digest {
		c.blame(member, protocol.Equivocation, spooled.Slot) // a correct log never changes
	} else if wanted {
		return spooled
	}
	c.admission.Took(c.now, spooled.Slot, len(spooled.Data))
	return nil
}
