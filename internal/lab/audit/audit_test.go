package audit

import (
	"strings"
	"testing"
)

// A script is a run of two members, written by hand.
type script struct{ *Auditor }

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

func (s script) showAt(members []int, messages ...Message) {
	for _, member := range members {
		s.show(member, messages...)
	}
}

func (s script) showAll(messages ...Message) { s.showAt([]int{0, 1}, messages...) }

// replace puts a newcomer in member 1's place from an index on, and returns the epochs.
func (s script) replace(firstIndex uint64) []Epoch {
	newcomer := s.Join()
	s.Leave(1)
	return []Epoch{{1, []int{0, 1}, false}, {firstIndex, []int{0, newcomer}, false}}
}

// concurrent publishes two messages in a group that has one epoch. Member 0 shows them, and they are returned with
// its indexes.
func (s script) concurrent(ordered bool) (a, b Message) {
	a, b = s.publish(0, 1), s.publish(1, 1)
	s.show(0, a, b)
	s.Epochs(0, []Epoch{{1, []int{0, 1}, ordered}})
	a.Index, b.Index = 1, 2
	return a, b
}

func (s script) verify(messages ...Message) {
	c := s.VerifyingConsumer(map[int]uint64{}, func(string) bool { return true })
	for _, m := range messages {
		c.Read(m)
	}
}

// Each case breaks one promise. The seeds of package nodesim show that good runs pass.
func TestCheck(t *testing.T) {
	stayers := []int{0, 2}
	for _, c := range []struct {
		name, want string
		run        func(script)
	}{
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

		// These have changes of members.
		{"a stayer's message is dropped", "lost", func(s script) {
			s.publish(0, 1)
			s.replace(1)
		}},
		{"only the leaver has shown it", "lost", func(s script) {
			s.show(1, s.publish(1, 1))
			s.replace(1)
		}},
		{"only the lost disk has shown it", "lost", func(s script) {
			s.show(1, s.publish(1, 1))
			s.LoseDisk(1)
		}},
		{"accepted after rejoining", "lost", func(s script) {
			s.LoseDisk(1)
			s.publish(1, 1)
		}},
		{"a newcomer lacks the past", "lost", func(s script) {
			s.showAll(s.publish(0, 1))
			s.replace(2)
		}},
		{"a gap at a leaver", "lost", func(s script) {
			a, b := s.publish(0, 1), s.publish(0, 2)
			s.show(1, b)
			s.replace(3)
			s.showAt(stayers, a, b)
		}},
		{"a leaver finishes short of the cut", "lost", func(s script) {
			m := s.publish(0, 1)
			s.Epochs(1, s.replace(2))
			s.showAt(stayers, m)
		}},
		{"a leaver's message under another seq", "renumbered", func(s script) {
			m := s.publish(1, 2)
			m.Seq = 1
			s.replace(2)
			s.showAt(stayers, m)
		}},
		{"a delivered seq is used after rejoining", "reused", func(s script) {
			a := s.publish(1, 1)
			s.show(0, a)
			s.LoseDisk(1)
			s.show(1, a)
			s.publish(1, 1)
		}},
		{"an answer alone on a lost disk", "effect before cause", func(s script) {
			question := s.publish(0, 1)
			s.show(0, question)
			answer := s.publish(1, 1)
			s.show(0, answer)
			s.show(1, answer)
			s.LoseDisk(1)
			s.show(1, question, answer)
		}},
		{"a leaver is told too much", "misled", func(s script) {
			s.publish(1, 1)
			s.replace(1)
			s.LastSeq(1, 1)
		}},
		{"a leaver is told too little", "misled", func(s script) {
			m := s.publish(1, 1)
			s.replace(2)
			s.LastSeq(1, 0)
			s.showAt(stayers, m)
		}},
		{"members differ on an epoch's index", "two ends", func(s script) {
			s.showAll(s.publish(0, 1))
			s.Epochs(0, []Epoch{{1, []int{0, 1}, false}, {1, []int{0, 1}, false}})
			s.Epochs(1, []Epoch{{1, []int{0, 1}, false}, {2, []int{0, 1}, false}})
		}},
		{"members differ on a successor", "two ends", func(s script) {
			s.Epochs(0, s.replace(1))
			s.Epochs(2, []Epoch{{1, []int{0, 1}, false}, {1, []int{0, 1, 2}, false}})
		}},
		{"members differ on a message's epoch", "two ends", func(s script) {
			a, b := s.publish(0, 1), s.publish(1, 1)
			s.show(0, a, b)
			s.show(1, b, a)
			s.Epochs(0, []Epoch{{1, []int{0, 1}, false}, {2, []int{0, 1}, false}})
		}},
		{"a leaver publishes in the next epoch", "not shut out", func(s script) {
			m := s.publish(1, 1)
			s.Epochs(0, s.replace(1))
			s.showAt(stayers, m)
		}},
		{"a leaver reads the next epoch", "not shut out", func(s script) {
			s.Epochs(0, s.replace(1))
			s.showAt([]int{0, 1, 2}, s.publish(0, 1))
		}},

		// The rest are about the total order.
		{"members differ on an index", "two orders", func(s script) {
			a, b := s.concurrent(true)
			s.show(1, b, a)
		}},
		{"a lost disk differs on an index", "two orders", func(s script) {
			a, b := s.concurrent(true)
			s.show(1, b)
			s.LoseDisk(1)
			s.show(1, a, b)
		}},
		{"a newcomer copies in another order", "two orders", func(s script) {
			a, b := s.concurrent(true)
			epochs := s.replace(3)
			epochs[0].Ordered = true
			s.Epochs(0, epochs)
			s.show(2, b, a)
		}},
		{"members differ on an epoch's order", "two ends", func(s script) {
			a, b := s.concurrent(true)
			s.show(1, a, b)
			s.Epochs(1, []Epoch{{1, []int{0, 1}, false}})
		}},
		{"another index is proven", "two orders", func(s script) {
			a, b := s.concurrent(true)
			s.show(1, a, b)
			a.Index = 2
			s.verify(a)
		}},
		{"no index is proven", "two orders", func(s script) {
			a, b := s.concurrent(true)
			s.show(1, a, b)
			a.Index = 0
			s.verify(a)
		}},
		{"proven indexes come out of order", "two orders", func(s script) {
			a, b := s.concurrent(true)
			s.show(1, a, b)
			s.verify(b, a)
		}},
		{"an index of a causal epoch is proven", "falsely proven", func(s script) {
			a, b := s.concurrent(false)
			s.show(1, b, a)
			s.verify(a)
		}},
	} {
		s := script{New(2)}
		c.run(s)
		if _, err := s.Check(); err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}
