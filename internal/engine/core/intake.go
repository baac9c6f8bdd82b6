package core

import (
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// An intake feeds one peer's log to the machine, and keeps our place in that log.
type intake struct {
	*pending
	machine      *protocol.Machine
	flight       *pace.Flight
	member, self int
	window       uint64

	cursor  streams.Cursor
	unread  streams.Chunk // between turns, it has frames only if something has paused them
	reading bool          // there is a chunk, and the stream waits for its end

	spooling, spooled *store.Spooled // the ciphertext of its next INIT: with the spooler, and back
	lastSpooled       uint64
}

func (in *intake) paused() bool { return in.reading && in.spooling == nil }

// onChunk reads at once, so that the chunk's bytes count against the next input.
func (in *intake) onChunk(chunk streams.Chunk, finished bool) error {
	if in.unread, in.reading = chunk, true; finished {
		in.passOver()
		return nil
	}
	_, err := in.read()
	return err
}

// endChunk drops what is left of the chunk, if there is one.
func (in *intake) endChunk() {
	if in.reading {
		in.out.Consumed = append(in.out.Consumed, in.member)
	}
	in.unread, in.reading = streams.Chunk{}, false
}

// passOver moves past the chunk, if there is one, with no effect on the machine.
func (in *intake) passOver() {
	if in.reading {
		mark := in.unread.Mark
		in.cursor = streams.Cursor{Position: mark.Position, Hash: mark.Hash, Mark: mark}
	}
	in.endChunk()
}

// read offers the machine the unread frames, and returns how many it took.
func (in *intake) read() (count int, err error) {
	for ; count < len(in.unread.Frames); count++ {
		frame := &in.unread.Frames[count]
		if frame.Kind == protocol.Init && in.admission.Barred(in.member) {
			break
		}
		if waits, err := in.awaitsSpool(frame); err != nil {
			return 0, err
		} else if waits {
			break
		}
		verdict, err := in.offer(frame)
		if err != nil {
			return 0, err
		}
		if verdict.Paused {
			break
		}
		if spooled := in.takeSpooled(frame.Frame, verdict.Hold); verdict.Hold {
			in.hold(frame.Slot, *frame.Ciphertext, spooled)
		}
		in.flight.OnFrame(in.member, frame.Frame, frame.Slot.Sender == in.self, in.now)
		if verdict.Fault != "" {
			in.blame(in.member, verdict.Fault, frame.Slot)
		}
		in.cursor = streams.Cursor{Position: in.cursor.Position + 1, Hash: frame.Hash, Mark: in.unread.Mark}
	}
	if count == 0 {
		return 0, nil
	}
	in.next.Cursors[in.member] = in.cursor
	in.next.frames += count
	in.unread.Frames = in.unread.Frames[count:]
	if len(in.unread.Frames) == 0 {
		in.endChunk()
	}
	return count, nil
}

func (in *intake) offer(frame *streams.Incoming) (protocol.Verdict, error) {
	if frame.Invalid {
		in.machine.Skip(in.member)
		return protocol.Verdict{Fault: protocol.InvalidCiphertext}, nil
	}
	verdict, err := in.machine.Read(in.member, frame.Frame)
	if err == nil && verdict.Fault == "" && frame.Kind == protocol.Init {
		verdict.Fault, err = in.judgeLateInit(frame.Frame)
	}
	return verdict, err
}

// judgeLateInit holds an INIT against the batch that has committed in its slot, if
// one has. The machine has forgotten that batch, but the store has not.
func (in *intake) judgeLateInit(init protocol.Frame) (protocol.Fault, error) {
	if !isCommitted(in.machine, init.Slot) {
		return "", nil
	}
	committed, err := in.store.Header(init.Slot)
	if err != nil || committed.Digest == init.Digest || committed.Digest == (protocol.Digest{}) {
		return "", err
	}
	return protocol.Equivocation, nil
}

// awaitsSpool reports whether a log must wait at this frame for the spooler. A slot gets
// that once, and only if the machine is sure to want it, or a peer could fill the disk.
func (in *intake) awaitsSpool(frame *streams.Incoming) (bool, error) {
	if in.spooling != nil {
		return true, nil
	}
	if frame.Ciphertext == nil || !in.sieve.picks(*frame.Ciphertext) || in.machine.Stopped() {
		return false, nil
	}
	number, sender := frame.Slot.Number, in.machine.Progress(in.member)
	if number != sender.Proposed+1 || number <= max(sender.Committed, in.lastSpooled) || number > sender.Committed+in.window {
		return false, nil
	}
	if size, err := in.store.Size(frame.Slot); size > 0 || err != nil { // repair was quicker
		return false, err
	}
	in.spooling, in.lastSpooled = &store.Spooled{Slot: frame.Slot, Ciphertext: *frame.Ciphertext}, number
	in.out.Spool = append(in.out.Spool, Spooled{in.member, in.spooling})
	return true, nil
}

func (in *intake) onSpooled(c *store.Spooled) error {
	in.spooling, in.spooled = nil, c
	in.next.Spooled = append(in.next.Spooled, c)
	_, err := in.read()
	return err
}

// takeSpooled returns this INIT's ciphertext, if it was spooled and is wanted. That may have
// been on a stream that has since broken. One that is not returned still counts against its
// sender, for it is on disk.
func (in *intake) takeSpooled(init protocol.Frame, wanted bool) *store.Spooled {
	spooled := in.spooled
	if spooled == nil || init.Kind != protocol.Init {
		return nil
	}
	in.spooled = nil
	if spooled.Slot != init.Slot || spooled.Digest != init.Digest {
		in.blame(in.member, protocol.Equivocation, spooled.Slot) // a correct log never changes
	} else if wanted {
		return spooled
	}
	in.admission.Took(in.now, spooled.Slot, len(spooled.Data))
	return nil
}
