package node

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// An intake is our place in one peer's log. Apart from busy, it belongs to the loop.
type intake struct {
	cursor streams.Cursor
	unread streams.Chunk // between turns, it has frames only if the window has paused them
	// busy holds a token from when a chunk is posted until its last frame is read.
	busy chan struct{}
}

func (in *intake) paused() bool { return len(in.unread.Frames) > 0 }

func (in *intake) finishChunk() {
	in.unread = streams.Chunk{}
	<-in.busy
}

// read offers the machine a member's unread frames, and returns how many it took.
func (l *loop) read(member int) (count int, err error) {
	in := &l.intakes[member]
	for ; count < len(in.unread.Frames); count++ {
		frame := &in.unread.Frames[count]
		verdict := protocol.Verdict{Fault: protocol.InvalidCiphertext}
		if frame.Invalid {
			l.machine.Skip(member)
		} else if verdict, err = l.machine.Read(member, frame.Frame); err != nil {
			return 0, err
		}
		if verdict.Paused {
			break
		}
		if verdict.Hold {
			l.hold(frame.Slot, *frame.Ciphertext)
		}
		if verdict.Fault == "" && frame.Kind == protocol.Init {
			if verdict.Fault, err = l.judgeLateInit(frame.Frame); err != nil {
				return 0, err
			}
		}
		if verdict.Fault != "" {
			l.faults.record(member, verdict.Fault)
		}
		in.cursor = streams.Cursor{Position: in.cursor.Position + 1, Hash: frame.Hash, Mark: in.unread.Mark}
	}
	if count == 0 {
		return 0, nil
	}
	l.next.Cursors[member] = in.cursor
	l.next.unwrittenFrames += count
	if in.unread.Frames = in.unread.Frames[count:]; len(in.unread.Frames) == 0 {
		in.finishChunk()
	}
	return count, nil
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

func (l *loop) anyLogPaused() bool {
	for member := range l.intakes {
		if l.intakes[member].paused() {
			return true
		}
	}
	return false
}

// Receive lets a stream read one small chunk ahead of the loop, and no more.
func (b backend) Receive(ctx context.Context, member int, chunk streams.Chunk) error {
	l, in := b.loop, &b.loop.intakes[member]
	if b.faults[member].fresh.Swap(false) {
		select {
		case <-time.After(faultPause):
		case <-ctx.Done():
		}
	}
	if err := in.acquire(ctx); err != nil {
		return err
	}
	size := 0
	for i := range chunk.Frames {
		if c := chunk.Frames[i].Ciphertext; c != nil {
			size += len(c.Data)
		}
	}
	err := l.post(ctx, l.inputs, func() error {
		in.unread = chunk
		_, err := l.read(member) // now, so that its bytes count against the next input
		return err
	})
	if err == nil && size <= largeChunk {
		return nil
	}
	if err == nil {
		if err = in.acquire(ctx); err != nil {
			return err
		}
	}
	<-in.busy
	return err
}

func (in *intake) acquire(ctx context.Context) error {
	select {
	case in.busy <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Resume goes through the same queue as the chunks, so it comes after them all.
func (b backend) Resume(ctx context.Context, member int) (streams.Cursor, error) {
	var cursor streams.Cursor
	err := b.loop.ask(ctx, b.loop.inputs, func() {
		in := &b.loop.intakes[member]
		if cursor = in.cursor; len(in.unread.Frames) > 0 {
			in.finishChunk()
		}
	})
	if err != nil {
		return streams.Cursor{}, err
	}
	return cursor, nil
}
