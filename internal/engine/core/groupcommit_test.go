package core

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A busyFixture is member 0 of four. Its writes are queueing, and members 1 and 2 are sending batches.
type busyFixture struct{ fixture }

func newBusyFixture(t *testing.T) busyFixture {
	s := busyFixture{newFixture(t)}
	s.groupCommit.fastest, s.groupCommit.typical = ms, 10*ms
	s.inFlight.OnDelivered(s.inFlight.AddBatch(s.now.Add(-20*ms), 0), s.now)
	for _, sender := range []int{1, 2} {
		s.notePace(sender, s.now.Add(-20*ms))
		s.notePace(sender, s.now)
		s.admission.OnCiphertext(s.now, protocol.Slot{Sender: sender, Number: 1}, 1)
	}
	s.admission.admit(s.now)
	return s
}

func (s busyFixture) notePace(sender int, at time.Time) {
	s.inFlight.OnFrame(sender, protocol.Frame{Kind: protocol.Init}, false, at)
}

// hear gives the machine a frame of the given kind from each of the peers, about the sender's first slot.
func (s busyFixture) hear(kind protocol.Kind, sender int, peers ...int) {
	for _, peer := range peers {
		_, err := s.machine.Read(peer, protocol.Frame{Kind: kind, Slot: protocol.Slot{Sender: sender, Number: 1}, Digest: protocol.Digest{1}})
		s.check(err)
	}
	s.check(s.machine.Settle())
}

func (s busyFixture) open(sender int) {
	s.hear(protocol.Ack, sender, 1, 2)
	for _, opening := range s.machine.Openings() {
		s.machine.Opened(opening.Slot, true, nil)
	}
	s.check(s.machine.Settle())
}

func (s busyFixture) expect(want waitReason, when string) {
	s.t.Helper()
	if got := s.groupCommit.reasonToWait(s.now); got != want {
		s.t.Errorf("%s, it awaits %d and not %d", when, got, want)
	}
}

func TestEachWriteOfARoundWaitsForEverySender(t *testing.T) {
	s := newBusyFixture(t)
	for _, step := range []struct {
		name         string
		take         func(sender int)
		reasonToWait waitReason
	}{
		{"INIT", func(sender int) { s.hear(protocol.Init, sender, sender) }, nextInits},
		{"commit", func(sender int) { s.hear(protocol.Echo, sender, 1, 2, 3) }, lastVotes},
		{"delivery", s.open, lastShares},
	} {
		s.expect(nothing, "with nothing to write")
		step.take(1)
		s.expect(step.reasonToWait, "after the first "+step.name)
		step.take(2)
		s.expect(nothing, "after the last "+step.name)
		s.machine.Flush()
	}
}

func TestNoWriteWaitsForOtherSendersWithoutCause(t *testing.T) {
	for when, change := range map[string]func(*busyFixture){
		"with no queue":          func(s *busyFixture) { s.groupCommit.typical = 2 * ms },
		"once they have stopped": func(s *busyFixture) { s.now = s.now.Add(time.Second) },
		"in a conversation": func(s *busyFixture) {
			s.now = s.now.Add(time.Second)
			s.notePace(2, s.now)
		},
		"with a batch of our own": func(s *busyFixture) {
			s.check(s.machine.Propose(protocol.Slot{Number: 1}, protocol.Digest{1}))
		},
		"beside one that is held back": func(s *busyFixture) {
			s.admission.limits[2] = 0
			s.hear(protocol.Init, 2, 2)
			s.machine.Flush()
			s.hear(protocol.Echo, 1, 1, 2, 3)
		},
	} {
		s := newBusyFixture(t)
		s.hear(protocol.Init, 1, 1)
		change(&s)
		s.expect(nothing, when)
	}
}
