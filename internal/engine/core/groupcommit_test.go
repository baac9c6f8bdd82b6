package core

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A stepper is member 0 of four, whose writes queue. Members 1 and 2 are sending.
type stepper struct{ fixture }

func newStepper(t *testing.T) stepper {
	s := stepper{newFixture(t)}
	s.groupCommit.least, s.groupCommit.usual = ms, 10*ms
	s.flight.OnDelivered(s.flight.Launch(s.now.Add(-20*ms), 0), s.now)
	for _, sender := range []int{1, 2} {
		s.notePace(sender, s.now.Add(-20*ms))
		s.notePace(sender, s.now)
		s.admission.Took(s.now, protocol.Slot{Sender: sender, Number: 1}, 1)
	}
	s.admission.admit(s.now)
	return s
}

func (s stepper) notePace(sender int, at time.Time) {
	s.flight.OnFrame(sender, protocol.Frame{Kind: protocol.Init}, false, at)
}

// hear has each of the peers say that about a sender's first slot.
func (s stepper) hear(kind protocol.Kind, sender int, peers ...int) {
	for _, peer := range peers {
		_, err := s.machine.Read(peer, protocol.Frame{Kind: kind, Slot: protocol.Slot{Sender: sender, Number: 1}, Digest: protocol.Digest{1}})
		s.check(err)
	}
	s.check(s.machine.Settle())
}

func (s stepper) open(sender int) {
	s.hear(protocol.Ack, sender, 1, 2)
	for _, opening := range s.machine.Openings() {
		s.machine.Opened(opening.Slot, true, nil)
	}
	s.check(s.machine.Settle())
}

func (s stepper) expect(want awaited, when string) {
	s.t.Helper()
	if got := s.groupCommit.awaits(s.now); got != want {
		s.t.Errorf("%s, it awaits %d and not %d", when, got, want)
	}
}

func TestEachWriteOfARoundWaitsForEverySender(t *testing.T) {
	s := newStepper(t)
	for _, step := range []struct {
		name   string
		take   func(sender int)
		awaits awaited
	}{
		{"INIT", func(sender int) { s.hear(protocol.Init, sender, sender) }, nextInits},
		{"commit", func(sender int) { s.hear(protocol.Echo, sender, 1, 2, 3) }, lastVotes},
		{"delivery", s.open, lastShares},
	} {
		s.expect(nothing, "with nothing to write")
		step.take(1)
		s.expect(step.awaits, "after the first "+step.name)
		step.take(2)
		s.expect(nothing, "after the last "+step.name)
		s.machine.Flush()
	}
}

func TestNoWriteWaitsForOtherSendersWithoutCause(t *testing.T) {
	for when, change := range map[string]func(*stepper){
		"with no queue":          func(s *stepper) { s.groupCommit.usual = 2 * ms },
		"once they have stopped": func(s *stepper) { s.now = s.now.Add(time.Second) },
		"in a conversation": func(s *stepper) {
			s.now = s.now.Add(time.Second)
			s.notePace(2, s.now)
		},
		"with a batch of our own": func(s *stepper) {
			s.check(s.machine.Propose(protocol.Slot{Number: 1}, protocol.Digest{1}))
		},
		"beside one that is held back": func(s *stepper) {
			s.admission.limits[2] = 0
			s.hear(protocol.Init, 2, 2)
			s.machine.Flush()
			s.hear(protocol.Echo, 1, 1, 2, 3)
		},
	} {
		s := newStepper(t)
		s.hear(protocol.Init, 1, 1)
		change(&s)
		s.expect(nothing, when)
	}
}
