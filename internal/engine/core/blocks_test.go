package core

import (
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A blockFixture is the blocks of member 0 of four, in which only member 1 sends batches.
type blockFixture struct {
	fixture
	sent uint64
}

func newBlockFixture(t *testing.T) *blockFixture {
	c, err := New(time.Unix(1, 0), Config{
		Members: 4, Ordered: true, Store: emptyBackend{}, Keys: emptyBackend{},
		Link: func(int) streams.LinkState { return streams.LinkState{} },
	})
	f := &blockFixture{fixture: fixture{c, t}}
	f.check(err)
	f.turn(f.now, Started{})
	return f
}

// commit commits member 1's next slots, and reports whether the core then writes statements.
func (f *blockFixture) commit(slots int) bool {
	for range slots {
		f.sent++
		frame := protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Sender: 1, Number: f.sent}, Digest: protocol.Digest{1}}
		for _, from := range []int{1, 1, 2} {
			_, err := f.machine.Read(from, frame)
			f.check(err)
			frame.Kind = protocol.Ready
		}
	}
	return f.speaks(f.now)
}

// speaks takes a turn, lets its write take 20 ms, and reports whether that write has statements.
func (f *blockFixture) speaks(now time.Time) bool {
	w := f.turn(now).Write
	if w != nil {
		f.check(f.Step(now, Written{Took: 20 * ms}))
	}
	return w != nil && slices.ContainsFunc(w.Frames, func(f protocol.Frame) bool { return f.Kind == protocol.Statements })
}

// endBlock makes members 1 and 2 end the open block with one more of member 1's slots in it.
func (f *blockFixture) endBlock() {
	bundle := agreement.Bundle{Block: f.blocks.Block()}
	for subject := range 4 {
		bundle.Add(agreement.Statement{Word: agreement.Sure, Subject: subject, Report: agreement.Report{Committed: []uint64{0, 1, 0, 0}}})
		bundle.Add(agreement.Statement{Word: agreement.Done, Subject: subject, Values: agreement.Yes})
	}
	for _, from := range []int{1, 2} {
		_, err := f.blocks.Read(from, protocol.Frame{Kind: protocol.Statements, Statements: bundle.Encode()})
		f.check(err)
	}
	f.speaks(f.now)
}

func TestABusyGroupRestsBetweenBlocks(t *testing.T) {
	f := newBlockFixture(t)
	if !f.commit(1) {
		t.Fatal("the first batch has to wait")
	}
	if f.endBlock(); !f.commit(1) {
		t.Fatal("a batch that finds the group idle has to wait")
	}

	// Since block 2 began, two writes of 20 ms have had statements: the last of block 1, and our PROPOSE.
	f.commit(1)
	f.endBlock()
	if rest := f.Deadline().Sub(f.now); rest != 20*ms || f.speaks(f.now.Add(rest-1)) || !f.speaks(f.now.Add(1)) {
		t.Fatalf("a batch was waiting as the block ended, and the core should propose after 20 ms, not after %v", rest)
	}

	f.commit(1)
	if f.endBlock(); f.commit(protocol.Window/2-2) || !f.commit(1) {
		t.Error("the rest should end when half a window is waiting, and no sooner")
	}
}

func TestAMemberThatSaysFarTooMuchIsSlowedAndNotBlamed(t *testing.T) {
	f := newBlockFixture(t)
	bundle := agreement.Bundle{Block: 1}
	for round := range 15 { // 1,500 bytes, of the 2,048 that are usual
		bundle.Add(agreement.Statement{Word: agreement.Coin, Round: 2 + round})
	}
	var frame streams.Incoming
	frame.Kind, frame.Statements = protocol.Statements, bundle.Encode()
	expect := func(e *Effects, when string, frames uint64) {
		t.Helper()
		if read := f.Cursor(3).Position; read != frames || len(e.Blamed) > 0 {
			t.Fatalf("%s, %d frames are read, want %d; blamed: %v", when, read, frames, e.Blamed)
		}
		if e.Write != nil {
			f.check(f.Step(f.now, Written{}))
		}
	}
	expect(f.turn(f.now, Chunk{Member: 3, Chunk: streams.Chunk{Frames: slices.Repeat([]streams.Incoming{frame}, 20)}}), "at first", 2)
	for more := range uint64(3) {
		if wait := f.Deadline().Sub(f.now); wait != tick {
			t.Fatalf("the core wakes after %v", wait)
		}
		expect(f.turn(f.Deadline()), "after a tick", 3+more)
	}
	f.commit(1)
	f.endBlock()
	expect(f.turn(f.now), "once their block is over", 20)
}
