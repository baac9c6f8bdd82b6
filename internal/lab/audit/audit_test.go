package audit

import (
	"strings"
	"testing"
)

// A script is a run of two members, written by hand.
type script struct{ *Ledger }

func (s script) try(sender int, seq uint64) (*Attempt, Message) {
	a, payloads := s.Attempt(sender, 1, 10)
	return a, Message{Sender: sender, Seq: seq, Data: payloads[0]}
}

func (s script) publish(sender int, seq uint64) Message {
	a, m := s.try(sender, seq)
	a.Accepted(seq)
	return m
}

func (s script) show(member int, messages ...Message) {
	for _, m := range messages {
		m.Index = s.Next(member)
		s.Show(member, m)
	}
}

func (s script) showAll(messages ...Message) {
	s.show(0, messages...)
	s.show(1, messages...)
}

// wantVerdict expects an error that begins with want, or none if that is empty.
func wantVerdict(t *testing.T, run func(script), want string) {
	s := script{New(2)}
	run(s)
	_, err := s.Check()
	if (err == nil) != (want == "") || err != nil && !strings.HasPrefix(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		name, want string
		run        func(script)
	}{
		{"concurrent messages in either order", "", func(s script) {
			a, b := s.publish(0, 1), s.publish(1, 1)
			s.show(0, a, b)
			s.show(1, b, a)
		}},
		{"unknown outcomes, delivered or not", "", func(s script) {
			s.try(0, 1)
			_, m := s.try(0, 1)
			s.showAll(m)
		}},
		{"pruned before it was read", "", func(s script) {
			a, b := s.publish(0, 1), s.publish(0, 2)
			s.show(0, a, b)
			s.Holds(1, 2, 2)
			s.show(1, b)
		}},
		{"a faulty member's own bytes, alike everywhere", "", func(s script) {
			s.Faulty(1)
			s.show(0, Message{Sender: 1, Seq: 1, Data: []byte("a")}, Message{Sender: 1, Seq: 2, Data: []byte("a")})
		}},
		{"a faulty member's two messages under one seq", "reused", func(s script) {
			s.Faulty(s.Join())
			s.show(0, Message{Sender: 2, Seq: 1, Data: []byte("a")})
			s.show(1, Message{Sender: 2, Seq: 1, Data: []byte("b")})
		}},
		{"an answer before what it answers", "effect before cause", func(s script) {
			s.Faulty(s.Join())
			bid := s.publish(0, 1)
			s.showAll(Message{Sender: 2, Seq: 1, Data: s.Answer(2, bid.Data)}, bid)
		}},
		{"readable and never delivered", "lost", func(s script) {
			_, bid := s.try(0, 1)
			s.Answer(1, bid.Data)
		}},
		{"another topic", "forged", func(s script) {
			m := s.publish(0, 1)
			m.Topic = "other"
			s.showAll(m)
		}},
		{"a repeat with another seq", "sent twice", func(s script) {
			a, _ := s.try(0, 1)
			a.Accepted(1)
			a.Accepted(2)
		}},
		{"a consumer passes over a cause", "gap", func(s script) {
			s.showAll(s.publish(0, 1))
			effect := s.publish(1, 1)
			s.showAll(effect)
			s.Consumer(map[int]uint64{}, func(string) bool { return true }).Read(effect)
		}},
		{"a consumer reads before its cursor", "unwanted", func(s script) {
			s.Consumer(map[int]uint64{0: 1}, func(string) bool { return true }).Read(s.publish(0, 1))
		}},
		{"accepted and never delivered", "lost", func(s script) { s.publish(0, 1) }},
		{"delivered by one only", "lost", func(s script) {
			_, m := s.try(0, 1)
			s.show(0, m)
		}},
		{"a seq skipped", "lost", func(s script) { s.showAll(s.publish(0, 2)) }},
		{"half a batch", "lost", func(s script) {
			_, payloads := s.Attempt(0, 2, 10)
			s.showAll(Message{Seq: 1, Data: payloads[0]})
		}},
		{"shown twice", "repeated", func(s script) {
			m := s.publish(0, 1)
			s.showAll(m, m)
		}},
		{"sent twice", "renumbered", func(s script) {
			_, m := s.try(0, 1)
			s.showAll(m, Message{Seq: 2, Data: m.Data})
		}},
		{"another seq than was told", "renumbered", func(s script) {
			a, m := s.try(0, 1)
			a.Accepted(2)
			s.showAll(m)
		}},
		{"members differ on a seq", "reused", func(s script) {
			_, a := s.try(0, 1)
			_, b := s.try(0, 1)
			s.show(0, a)
			s.show(1, b)
		}},
		{"refused and delivered", "refused", func(s script) {
			a, m := s.try(0, 1)
			a.Refused()
			s.showAll(m)
		}},
		{"changed bytes", "forged", func(s script) {
			m := s.publish(0, 1)
			m.Data[0]++
			s.showAll(m)
		}},
		{"another's name", "forged", func(s script) {
			m := s.publish(0, 1)
			m.Sender = 1
			s.showAll(m)
		}},
		{"a sender's order", "repeated or out of order", func(s script) {
			a, b := s.publish(0, 1), s.publish(0, 2)
			s.showAll(b, a)
		}},
		{"an answer first", "effect before cause", func(s script) {
			question := s.publish(0, 1)
			s.show(0, question)
			answer := s.publish(1, 1)
			s.show(0, answer)
			s.show(1, answer, question)
		}},
		{"another message at a shown index", "moved", func(s script) {
			a, b := s.publish(0, 1), s.publish(1, 1)
			s.showAll(a, b)
			b.Index = 1
			s.Show(0, b)
		}},
		{"a shorter history after a restart", "forgotten", func(s script) {
			s.showAll(s.publish(0, 1))
			s.Holds(0, 1, 0)
		}},
		{"an index skipped", "gap", func(s script) {
			m := s.publish(0, 1)
			m.Index = 2
			s.Show(0, m)
		}},
	} {
		t.Run(c.name, func(t *testing.T) { wantVerdict(t, c.run, c.want) })
	}
}
