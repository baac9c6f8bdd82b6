package audit

import "testing"

// replace has a newcomer take member 1's place from an index on, and returns the epochs.
func (s script) replace(firstIndex uint64) []Epoch {
	newcomer := s.Join()
	s.Leave(1)
	return []Epoch{{1, []int{0, 1}}, {firstIndex, []int{0, newcomer}}}
}

func (s script) showAt(members []int, messages ...Message) {
	for _, member := range members {
		s.show(member, messages...)
	}
}

func TestCheckAcrossChanges(t *testing.T) {
	stayers := []int{0, 2}
	for _, c := range []struct {
		name, want string
		run        func(script)
	}{
		{"a replacement", "", func(s script) {
			a, b, late := s.publish(0, 1), s.publish(1, 1), s.publish(0, 2)
			s.publish(1, 2)
			s.showAll(a, b)
			epochs := s.replace(3)
			s.LastSeq(1, 1)
			s.show(2, b, a)
			s.showAt(stayers, late, s.publish(2, 1))
			for member := range 3 {
				s.Epochs(member, epochs)
			}
		}},
		{"a lost disk, with new indexes and a seq used again", "", func(s script) {
			a, b := s.publish(0, 1), s.publish(1, 1)
			s.showAll(a, b)
			s.publish(1, 2)
			s.LoseDisk(1)
			s.LastSeq(1, 1)
			s.show(1, b, a)
			s.showAll(s.publish(1, 2))
		}},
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
		{"sealed again and delivered twice", "renumbered", func(s script) {
			m := s.publish(0, 1)
			s.replace(2)
			s.showAt(stayers, m, Message{Seq: 2, Data: m.Data})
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
		{"an answer copied before its question", "effect before cause", func(s script) {
			question := s.publish(0, 1)
			s.showAll(question)
			answer := s.publish(1, 1)
			s.showAll(answer)
			s.replace(3)
			s.show(2, answer, question)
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
			s.Epochs(0, []Epoch{{1, []int{0, 1}}, {1, []int{0, 1}}})
			s.Epochs(1, []Epoch{{1, []int{0, 1}}, {2, []int{0, 1}}})
		}},
		{"members differ on a successor", "two ends", func(s script) {
			s.Epochs(0, s.replace(1))
			s.Epochs(2, []Epoch{{1, []int{0, 1}}, {1, []int{0, 1, 2}}})
		}},
		{"members differ on a message's epoch", "two ends", func(s script) {
			a, b := s.publish(0, 1), s.publish(1, 1)
			s.show(0, a, b)
			s.show(1, b, a)
			s.Epochs(0, []Epoch{{1, []int{0, 1}}, {2, []int{0, 1}}})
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
	} {
		t.Run(c.name, func(t *testing.T) { wantVerdict(t, c.run, c.want) })
	}
}
