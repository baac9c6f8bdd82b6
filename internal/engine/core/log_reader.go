package core

import (
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// An logReader feeds one peer's log to the machine, and keeps our place in that log.
type logReader struct {
	*pending
	machine      *protocol.Machine
	inFlight     *pace.InFlight
	member, self int
	window       uint64

	cursor  streams.Cursor
	unread  streams.Chunk // between turns, it has frames only if something has paused them
	reading bool          // there is a chunk, and the stream waits for its end

	spooling, spooled *store.Spooled // the ciphertext of its next INIT: with the spooler, and back
	lastSpooled       uint64
}

func (lr *logReader) paused() bool { return lr.reading && lr.spooling == nil }

// onChunk reads at once, so that the chunk's bytes count against the next input.
func (lr *logReader) onChunk(chunk streams.Chunk, finished bool) error {
	if lr.unread, lr.reading = chunk, true; finished {
		lr.skipChunk()
		return nil
	}
	_, err := lr.read()
	return err
}

// endChunk drops what is left of the chunk, if there is one.
func (lr *logReader) endChunk() {
	if lr.reading {
		lr.out.Consumed = append(lr.out.Consumed, lr.member)
	}
	lr.unread, lr.reading = streams.Chunk{}, false
}

// skipChunk moves past the chunk, if there is one, with no effect on the machine.
func (lr *logReader) skipChunk() {
	if lr.reading {
		mark := lr.unread.Mark
		lr.cursor = streams.Cursor{Position: mark.Position, Hash: mark.Hash, Mark: mark}
	}
	lr.endChunk()
}

// read offers the machine the unread frames, and returns how many it took.
func (lr *logReader) read() (count int, err error) {
	for ; count < len(lr.unread.Frames); count++ {
		frame := &lr.unread.Frames[count]
		if frame.Kind == protocol.Init && lr.admission.Barred(lr.member) {
			break
		}
		if waits, err := lr.awaitsSpool(frame); err != nil {
			return 0, err
		} else if waits {
			break
		}
		verdict, err := lr.offer(frame)
		if err != nil {
			return 0, err
		}
		if verdict.Paused {
			break
		}
		if spooled := lr.takeSpooled(frame.Frame, verdict.Hold); verdict.Hold {
			lr.hold(frame.Slot, *frame.Ciphertext, spooled)
		}
		lr.inFlight.OnFrame(lr.member, frame.Frame, frame.Slot.Sender == lr.self, lr.now)
		if verdict.Fault != "" {
			lr.blame(lr.member, verdict.Fault, frame.Slot)
		}
		lr.cursor = streams.Cursor{Position: lr.cursor.Position + 1, Hash: frame.Hash, Mark: lr.unread.Mark}
	}
	if count == 0 {
		return 0, nil
	}
	lr.next.Cursors[lr.member] = lr.cursor
	lr.next.frames += count
	lr.unread.Frames = lr.unread.Frames[count:]
	if len(lr.unread.Frames) == 0 {
		lr.endChunk()
	}
	return count, nil
}

func (lr *logReader) offer(frame *streams.Incoming) (protocol.Verdict, error) {
	if frame.Invalid {
		lr.machine.Skip(lr.member)
		return protocol.Verdict{Fault: protocol.InvalidCiphertext}, nil
	}
	verdict, err := lr.machine.Read(lr.member, frame.Frame)
	if err == nil && verdict.Fault == "" && frame.Kind == protocol.Init {
		verdict.Fault, err = lr.checkLateInit(frame.Frame)
	}
	return verdict, err
}

// checkLateInit holds an INIT against the batch that has committed in its slot, if
// one has. The machine has forgotten that batch, but the store has not.
func (lr *logReader) checkLateInit(init protocol.Frame) (protocol.Fault, error) {
	if !isCommitted(lr.machine, init.Slot) {
		return "", nil
	}
	committed, err := lr.store.Header(init.Slot)
	if err != nil || committed.Digest == init.Digest || committed.Digest == (protocol.Digest{}) {
		return "", err
	}
	return protocol.Equivocation, nil
}

// awaitsSpool reports whether a log must wait at this frame for the spooler. A slot gets
// that once, and only if the machine is sure to want it, or a peer could fill the disk.
func (lr *logReader) awaitsSpool(frame *streams.Incoming) (bool, error) {
	if lr.spooling != nil {
		return true, nil
	}
	if frame.Ciphertext == nil || !lr.spoolPolicy.shouldSpool(*frame.Ciphertext) || lr.machine.Stopped() {
		return false, nil
	}
	number, sender := frame.Slot.Number, lr.machine.Progress(lr.member)
	if number != sender.Proposed+1 || number <= max(sender.Committed, lr.lastSpooled) || number > sender.Committed+lr.window {
		return false, nil
	}
	if size, err := lr.store.Size(frame.Slot); size > 0 || err != nil { // repair was quicker
		return false, err
	}
	lr.spooling, lr.lastSpooled = &store.Spooled{Slot: frame.Slot, Ciphertext: *frame.Ciphertext}, number
	lr.out.Spool = append(lr.out.Spool, Spooled{lr.member, lr.spooling})
	return true, nil
}

func (lr *logReader) onSpooled(c *store.Spooled) error {
	lr.spooling, lr.spooled = nil, c
	lr.next.Spooled = append(lr.next.Spooled, c)
	_, err := lr.read()
	return err
}

// takeSpooled returns this INIT's ciphertext, if it was spooled and is wanted. That may have
// been on a stream that has since broken. One that is not returned still counts against its
// sender, for it is on disk.
func (lr *logReader) takeSpooled(init protocol.Frame, wanted bool) *store.Spooled {
	spooled := lr.spooled
	if spooled == nil || init.Kind != protocol.Init {
		return nil
	}
	lr.spooled = nil
	if spooled.Slot != init.Slot || spooled.Digest != init.Digest {
		lr.blame(lr.member, protocol.Equivocation, spooled.Slot) // a correct log never changes
	} else if wanted {
		return spooled
	}
	lr.admission.OnCiphertext(lr.now, spooled.Slot, len(spooled.Data))
	return nil
}
