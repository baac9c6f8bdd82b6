package demo

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/bcrb-net/bcrb/node"
)

// A Sent is a message that a correct member published.
type Sent struct {
	Name string
	Seq  uint64
	Data []byte
	// Seen is how many messages each correct member had delivered just before
	// this one was published. All of those must precede it everywhere.
	Seen map[string]uint64
}

// A Transcript is what the correct members of a group published and delivered,
// once they had caught up. Its checks trust nothing but these records.
type Transcript struct {
	Sent []Sent
	// Delivered is each correct member's whole history, by name. A sender that
	// is not among the keys is taken to be faulty: it may have said anything.
	Delivered map[string][]node.Message
}

// messageID names a message in the same way at every member.
type messageID struct {
	name string
	seq  uint64
}

func (id messageID) String() string { return fmt.Sprintf("%s's message %d", id.name, id.seq) }

func idOf(m node.Message) messageID { return messageID{m.Name, m.Seq} }

func (t Transcript) members() []string { return slices.Sorted(maps.Keys(t.Delivered)) }

// places maps each message of a history to its position.
func places(history []node.Message) map[messageID]int {
	at := make(map[messageID]int, len(history))
	for i, m := range history {
		at[idOf(m)] = i
	}
	return at
}

// CheckAgreement reports a message that one member delivered and another did
// not, or did with other bytes.
func (t Transcript) CheckAgreement() error {
	members := t.members()
	for _, a := range members {
		at := places(t.Delivered[a])
		for _, b := range members {
			for _, m := range t.Delivered[b] {
				i, ok := at[idOf(m)]
				if !ok {
					return fmt.Errorf("%s delivered %v and %s did not", b, idOf(m), a)
				}
				if other := t.Delivered[a][i]; other.Sender != m.Sender || !bytes.Equal(other.Data, m.Data) {
					return fmt.Errorf("%s and %s delivered different versions of %v", a, b, idOf(m))
				}
			}
		}
	}
	return nil
}

// CheckIntegrity reports a message that was lost, changed or delivered twice,
// or that bears the name of a correct member who did not publish it.
func (t Transcript) CheckIntegrity() error {
	sent := make(map[messageID][]byte, len(t.Sent))
	for _, s := range t.Sent {
		sent[messageID{s.Name, s.Seq}] = s.Data
	}
	for _, member := range t.members() {
		at := places(t.Delivered[member])
		for i, m := range t.Delivered[member] {
			if at[idOf(m)] != i {
				return fmt.Errorf("%s delivered %v twice", member, idOf(m))
			}
			_, correct := t.Delivered[m.Name]
			if data, ok := sent[idOf(m)]; correct && (!ok || !bytes.Equal(data, m.Data)) {
				return fmt.Errorf("%s delivered as %v what %s never published", member, idOf(m), m.Name)
			}
		}
		for _, s := range t.Sent {
			id := messageID{s.Name, s.Seq}
			if _, ok := at[id]; !ok {
				return fmt.Errorf("%s never delivered %v", member, id)
			}
		}
	}
	return nil
}

// CheckOrder reports a message delivered out of its sender's order, or ahead of
// one that any member had delivered before it was published.
func (t Transcript) CheckOrder() error {
	for _, member := range t.members() {
		last := make(map[string]uint64)
		for _, m := range t.Delivered[member] {
			last[m.Name]++
			if m.Seq != last[m.Name] {
				return fmt.Errorf("%s delivered %v where message %d was due", member, idOf(m), last[m.Name])
			}
		}
		at := places(t.Delivered[member])
		for _, s := range t.Sent {
			if err := t.checkCauses(s, at); err != nil {
				return fmt.Errorf("%s %w", member, err)
			}
		}
	}
	return nil
}

// checkCauses looks for s ahead of one of its causes in the history at.
func (t Transcript) checkCauses(s Sent, at map[messageID]int) error {
	id := messageID{s.Name, s.Seq}
	place, ok := at[id]
	if !ok {
		return nil // CheckIntegrity reports it
	}
	for witness, count := range s.Seen {
		history := t.Delivered[witness]
		for _, cause := range history[:min(count, uint64(len(history)))] {
			if before, ok := at[idOf(cause)]; !ok || before >= place {
				return fmt.Errorf("delivered %v ahead of %v, which %s had delivered before it was published",
					id, idOf(cause), witness)
			}
		}
	}
	return nil
}
