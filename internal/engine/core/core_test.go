package core

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

const ms = time.Millisecond

// emptyBackend is a Store that holds nothing, and Keys that can only make shares. Tests that need a working
// store run the core in the simulator.
type emptyBackend struct {
	Store
	Keys
}

func (emptyBackend) Load([]byte) ([]byte, error)                   { return nil, nil }
func (emptyBackend) Cursor(int) (streams.Cursor, error)            { return streams.Cursor{}, nil }
func (emptyBackend) Statements() ([][]byte, <-chan struct{})       { return nil, nil }
func (emptyBackend) LogBounds() (_, _ uint64, _ <-chan struct{})   { return 0, 0, nil }
func (emptyBackend) Excess() int64                                 { return 0 }
func (emptyBackend) Size(protocol.Slot) (int, error)               { return 0, nil }
func (emptyBackend) Header(protocol.Slot) (keys.Ciphertext, error) { return keys.Ciphertext{}, nil }
func (emptyBackend) Share(keys.Capsule) (keys.DecryptionShare, error) {
	return keys.DecryptionShare{1}, nil
}

// A fixture is member 0 of four, with a member_rate of 1 KiB.
type fixture struct {
	*Core
	t *testing.T
}

func newFixture(t *testing.T) fixture {
	c, err := New(time.Unix(1, 0), Config{
		Members: 4, MemberRate: 1 << 10, Store: emptyBackend{}, Keys: emptyBackend{},
		Coin: func(uint64, uint8, uint8) agreement.Tosser { return nil }, Link: func(int) streams.LinkState { return streams.LinkState{} },
	})
	f := fixture{c, t}
	f.check(err)
	return f
}

func (f fixture) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f fixture) turn(now time.Time, events ...Event) *Effects {
	f.t.Helper()
	for _, e := range events {
		f.check(f.Step(now, e))
	}
	f.check(f.Settle(now))
	f.check(f.Flush(now))
	return f.Effects()
}

func TestAFrameThatLeadsToNothingIsWrittenAtTheNextTick(t *testing.T) {
	f := newFixture(t)
	f.turn(f.now, Started{})
	if f.turn(f.Deadline()); f.Deadline().Sub(f.now) != trimEvery {
		t.Errorf("an idle core wakes after %v", f.Deadline().Sub(f.now))
	}
	echo := streams.Incoming{}
	echo.Frame = protocol.Frame{Kind: protocol.Echo, Slot: protocol.Slot{Sender: 2, Number: 1}, Digest: protocol.Digest{1}}
	e := f.turn(f.now.Add(ms), Chunk{1, streams.Chunk{Frames: []streams.Incoming{echo}}})
	if wait := f.Deadline().Sub(f.now); e.Write != nil || wait != tick {
		t.Fatalf("the write is %+v, and the core wakes after %v", e.Write, wait)
	}
	if w := f.turn(f.Deadline()).Write; w == nil || w.Cursors[1].Position != 1 {
		t.Errorf("at the tick the write is %+v", w)
	}
}

// A write ends only after the pruning that follows its sync. A peer that is waiting for repair should not
// have to wait for that pruning.
func TestAnswersWaitForTheSyncButNotForTheEndOfAWrite(t *testing.T) {
	f := newFixture(t)
	if f.turn(f.now, Started{}, ApprovalCert{}).Write == nil {
		t.Fatal("the STOP is not written")
	}
	for i, step := range []struct {
		event   Event
		answers int
	}{{new(ReadyQuery), 0}, {Synced{}, 1}, {new(ReadyQuery), 1}, {Written{}, 0}} {
		if got := len(f.turn(f.now, step.event).Answered); got != step.answers {
			t.Errorf("step %d gives %d answers, want %d", i, got, step.answers)
		}
	}
}
