package core

import (
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A logReader feeds one peer's log to the protocol machine, and keeps our position in that log.
type logReader struct {
	*pending
	machine      *protocol.Machine
	blocks       *pacedBlocks // nil in a causal epoch
	inFlight     *pace.InFlight
	member, self int
	window       uint64

	cursor  streams.Cursor
	unread  streams.Chunk // frames of the current chunk that are paused or not yet read
	reading bool          // there is a current chunk, and the stream waits for us to finish it
	ticked  bool          // set at each tick; lets us read one more frame of statements if the member is verbose

	// These hold the ciphertext of the log's next INIT: spooling while it is being synced, and spooled after.
	spooling, spooled *store.Spooled
	lastSpooled       uint64
}

// paused reports whether the log has paused at a frame behind which there may be READYs for repair to fetch. A
// pause at a later block is no such case: it is common and brief, and hides nothing of the open block.
func (lr *logReader) paused() bool {
	return lr.reading && lr.spooling == nil && (len(lr.unread.Frames) == 0 || lr.unread.Frames[0].Kind != protocol.Statements)
}

// onChunk reads the chunk at once, without waiting for Settle. The chunk's bytes are then part of the next write
// by the time that the driver calls [Core.TakesInput] to ask whether there is room for more.
func (lr *logReader) onChunk(chunk streams.Chunk, finished bool) error {
	if lr.unread, lr.reading = chunk, true; finished {
		lr.skipChunk()
		return nil
	}
	_, err := lr.read()
	return err
}

// endChunk drops any unread frames of the current chunk, and tells the driver that the chunk is consumed.
func (lr *logReader) endChunk() {
	if lr.reading {
		lr.out.Consumed = append(lr.out.Consumed, lr.member)
	}
	lr.unread, lr.reading = streams.Chunk{}, false
}

// skipChunk moves the cursor past the current chunk, if there is one, without showing its frames to the
// machine.
func (lr *logReader) skipChunk() {
	if lr.reading {
		mark := lr.unread.Mark
		lr.cursor = streams.Cursor{Position: mark.Position, Hash: mark.Hash, Mark: mark}
	}
	lr.endChunk()
}

// read offers the unread frames to the machine until one has to wait. It returns how many frames were taken.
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
	if frame.Kind == protocol.Statements && lr.blocks != nil {
		if lr.blocks.Verbose(lr.member) {
			if !lr.ticked {
				return protocol.Verdict{Paused: true}, nil
			}
			lr.ticked = false
		}
		return lr.blocks.Read(lr.member, frame.Frame)
	}
	verdict, err := lr.machine.Read(lr.member, frame.Frame)
	if err == nil && verdict.Fault == "" && frame.Kind == protocol.Init {
		verdict.Fault, err = lr.checkLateInit(frame.Frame)
	}
	return verdict, err
}

// checkLateInit detects equivocation in an INIT for a slot that has already committed, by comparing the INIT
// with the committed batch. The machine has forgotten that batch, so its digest comes from the store.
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

// awaitsSpool reports whether the log must pause at this frame while its ciphertext is spooled, and starts
// the spooling if necessary. A slot is spooled at most once, and only if the machine is sure to want the
// ciphertext. Otherwise a peer could fill our disk.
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
	if size, err := lr.store.Size(frame.Slot); size > 0 || err != nil { // we already have the ciphertext, by repair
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

// takeSpooled returns the spooled ciphertext if it belongs to this INIT and the machine wants it. The ciphertext
// may belong to a different INIT if the stream broke during the spooling, and a faulty sender put another INIT on
// the new stream. A ciphertext that is not returned is still charged to its sender, because it takes room on
// disk.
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
