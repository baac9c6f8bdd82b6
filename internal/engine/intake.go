package engine

import (
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// An intake is our place in one peer's log. It belongs to the loop.
type intake struct {
	cursor streams.Cursor
	unread streams.Chunk   // between turns, it has frames only if something has paused them
	done   chan<- struct{} // tells the stream that it may hand over another; nil if there is no chunk

	admitted          uint64         // its last slot that we may ECHO
	spooling, spooled *store.Spooled // the ciphertext of its next INIT: with the spooler, and back
	lastSpooled       uint64
}

func (in *intake) paused() bool { return in.done != nil && in.spooling == nil }

// endChunk drops what is left of the chunk, if there is one.
func (in *intake) endChunk() {
	if in.done != nil {
		close(in.done)
	}
	in.unread, in.done = streams.Chunk{}, nil
}

// passOver moves past the chunk, if there is one, with no effect.
func (in *intake) passOver() {
	if in.done != nil {
		mark := in.unread.Mark
		in.cursor = streams.Cursor{Position: mark.Position, Hash: mark.Hash, Mark: mark}
	}
	in.endChunk()
}

// takeChunk reads at once, so that the chunk's bytes count against the next input.
func (l *loop) takeChunk(member int, chunk streams.Chunk, done chan<- struct{}) error {
	l.intakes[member].unread, l.intakes[member].done = chunk, done
	if l.finished() {
		l.intakes[member].passOver()
		return nil
	}
	_, err := l.read(member)
	return err
}

// read offers the machine a member's unread frames, and returns how many it took.
func (l *loop) read(member int) (count int, err error) {
	in := &l.intakes[member]
	for ; count < len(in.unread.Frames); count++ {
		frame := &in.unread.Frames[count]
		if frame.Kind == protocol.Init && l.shares.Barred(member) {
			break
		}
		if waits, err := l.awaitsSpool(member, frame); err != nil {
			return 0, err
		} else if waits {
			break
		}
		verdict, err := l.offer(member, frame)
		if err != nil {
			return 0, err
		}
		if verdict.Paused {
			break
		}
		if spooled := l.takeSpooled(member, frame.Frame, verdict.Hold); verdict.Hold {
			l.hold(frame.Slot, *frame.Ciphertext, spooled)
		}
		l.flight.onFrame(member, frame.Frame, frame.Slot.Sender == l.ring.Self())
		if verdict.Fault != "" {
			l.blame(member, verdict.Fault)
		}
		in.cursor = streams.Cursor{Position: in.cursor.Position + 1, Hash: frame.Hash, Mark: in.unread.Mark}
	}
	if count == 0 {
		return 0, nil
	}
	l.next.Cursors[member] = in.cursor
	l.next.unwrittenFrames += count
	in.unread.Frames = in.unread.Frames[count:]
	if len(in.unread.Frames) == 0 {
		in.endChunk()
	}
	return count, nil
}

func (l *loop) offer(member int, frame *streams.Incoming) (protocol.Verdict, error) {
	if frame.Invalid {
		l.machine.Skip(member)
		return protocol.Verdict{Fault: protocol.InvalidCiphertext}, nil
	}
	verdict, err := l.machine.Read(member, frame.Frame)
	if err == nil && verdict.Fault == "" && frame.Kind == protocol.Init {
		verdict.Fault, err = l.judgeLateInit(frame.Frame)
	}
	return verdict, err
}

// judgeLateInit holds an INIT against the batch that has committed in its slot, if
// one has. The machine has forgotten that batch, but the store has not.
func (l *loop) judgeLateInit(init protocol.Frame) (protocol.Fault, error) {
	if init.Slot.Number > l.machine.Progress(init.Slot.Sender).Committed {
		return "", nil
	}
	committed, err := l.store.Header(init.Slot)
	if err != nil || committed.Digest == init.Digest || committed.Digest == (protocol.Digest{}) {
		return "", err
	}
	return protocol.Equivocation, nil
}
