package core

import (
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// An intake is our place in one peer's log.
type intake struct {
	cursor  streams.Cursor
	unread  streams.Chunk // between turns, it has frames only if something has paused them
	reading bool          // there is a chunk, and the stream waits for its end

	spooling, spooled *store.Spooled // the ciphertext of its next INIT: with the spooler, and back
	lastSpooled       uint64
}

func (in *intake) paused() bool { return in.reading && in.spooling == nil }

// Cursor returns our place in a member's log, which may be ahead of the disk.
func (c *Core) Cursor(member int) streams.Cursor { return c.intakes[member].cursor }

// onChunk reads at once, so that the chunk's bytes count against the next input.
func (c *Core) onChunk(e Chunk) error {
	c.intakes[e.Member].unread, c.intakes[e.Member].reading = e.Chunk, true
	if c.outcome != nil {
		c.passOver(e.Member)
		return nil
	}
	_, err := c.read(e.Member)
	return err
}

// endChunk drops what is left of a member's chunk, if there is one.
func (c *Core) endChunk(member int) {
	in := &c.intakes[member]
	if in.reading {
		c.out.Consumed = append(c.out.Consumed, member)
	}
	in.unread, in.reading = streams.Chunk{}, false
}

// passOver moves past a member's chunk, if there is one, with no effect on the machine.
func (c *Core) passOver(member int) {
	if in := &c.intakes[member]; in.reading {
		mark := in.unread.Mark
		in.cursor = streams.Cursor{Position: mark.Position, Hash: mark.Hash, Mark: mark}
	}
	c.endChunk(member)
}

// read offers the machine a member's unread frames, and returns how many it took.
func (c *Core) read(member int) (count int, err error) {
	in := &c.intakes[member]
	for ; count < len(in.unread.Frames); count++ {
		frame := &in.unread.Frames[count]
		if frame.Kind == protocol.Init && c.admission.Barred(member) {
			break
		}
		if waits, err := c.awaitsSpool(member, frame); err != nil {
			return 0, err
		} else if waits {
			break
		}
		verdict, err := c.offer(member, frame)
		if err != nil {
			return 0, err
		}
		if verdict.Paused {
			break
		}
		if spooled := c.takeSpooled(member, frame.Frame, verdict.Hold); verdict.Hold {
			c.hold(frame.Slot, *frame.Ciphertext, spooled)
		}
		c.flight.OnFrame(member, frame.Frame, frame.Slot.Sender == c.cfg.Self, c.now)
		if verdict.Fault != "" {
			c.blame(member, verdict.Fault, frame.Slot)
		}
		in.cursor = streams.Cursor{Position: in.cursor.Position + 1, Hash: frame.Hash, Mark: in.unread.Mark}
	}
	if count == 0 {
		return 0, nil
	}
	c.next.Cursors[member] = in.cursor
	c.next.frames += count
	in.unread.Frames = in.unread.Frames[count:]
	if len(in.unread.Frames) == 0 {
		c.endChunk(member)
	}
	return count, nil
}

func (c *Core) offer(member int, frame *streams.Incoming) (protocol.Verdict, error) {
	if frame.Invalid {
		c.machine.Skip(member)
		return protocol.Verdict{Fault: protocol.InvalidCiphertext}, nil
	}
	verdict, err := c.machine.Read(member, frame.Frame)
	if err == nil && verdict.Fault == "" && frame.Kind == protocol.Init {
		verdict.Fault, err = c.judgeLateInit(frame.Frame)
	}
	return verdict, err
}

// judgeLateInit holds an INIT against the batch that has committed in its slot, if
// one has. The machine has forgotten that batch, but the store has not.
func (c *Core) judgeLateInit(init protocol.Frame) (protocol.Fault, error) {
	if !c.isCommitted(init.Slot) {
		return "", nil
	}
	committed, err := c.cfg.Store.Header(init.Slot)
	if err != nil || committed.Digest == init.Digest || committed.Digest == (protocol.Digest{}) {
		return "", err
	}
	return protocol.Equivocation, nil
}
