package explore

import (
	"fmt"

	"github.com/bcrb-net/bcrb/protocol"
)

// logs holds the log of each correct member.
type logs [liar]log

// A world holds what follows from the correct members' logs: which inputs are possible, and which slots every
// member must deliver.
type world struct {
	logs
	sealable slotSet                   // slots whose cause can be read, or that have none
	due      slotSet                   // proposed or committed by a correct member
	readies  [liar][maxSlots]batch     // each member's READY
	holders  [maxSlots][rival + 1]bool // a correct member has echoed that batch, and so can serve it
}

func (e *explorer) newWorld(l logs) *world {
	w := &world{logs: l}
	var shares [maxSlots]int
	for slot := range e.Slots {
		committed := none
		for member, log := range l {
			w.readies[member][slot] = log.find(protocol.Ready, slot)
			w.holders[slot][log.find(protocol.Echo, slot)] = true
			acked := log.find(protocol.Ack, slot)
			if acked != none || log.find(protocol.Init, slot) != none {
				w.due |= 1 << slot
			}
			if acked == none {
				continue
			}
			if committed != none && committed != acked {
				e.fail(Agreement, fmt.Sprint("two batches are committed in ", e.Slots[slot].Slot), nil)
			}
			committed = acked
			shares[slot]++
		}
	}
	for slot, s := range e.Slots {
		// The 1 is the liar's own share, which it can always add.
		if cause := e.index(s.Cause); cause < 0 || shares[cause]+1 >= e.threshold {
			w.sealable |= 1 << slot
		}
	}
	return w
}

// guaranteed appends the inputs that a member must get sooner or later. Those are the next frame of each
// correct log, the answers to its requests for repair, and the results of its decryptions.
func (w *world) guaranteed(inputs []input, self int, s *stateInfo) []input {
	for peer, log := range w.logs {
		if peer == self {
			continue
		}
		if next := int(s.read[peer]); next < len(log) {
			inputs = append(inputs, input{uint8(peer), log.at(next)})
		}
		for slot, b := range w.readies[peer] {
			if b != none && s.wantReadies.has(slot) {
				inputs = append(inputs, input{uint8(peer), message{repairReady, uint8(slot), b}})
			}
		}
	}
	for slot, b := range s.wantCiphertext {
		if b != none && w.holders[slot][b] { // the machine is not told who sent it
			inputs = append(inputs, input{uint8(self), message{repairCiphertext, uint8(slot), b}})
		}
		if s.canOpen.has(slot) {
			inputs = append(inputs, input{uint8(self), message{kind: open, slot: uint8(slot)}})
		}
	}
	return inputs
}

// optional appends the inputs that bring a new ciphertext. A member may never get any of them.
func (b *Bounds) optional(inputs []input, self int, s *stateInfo, w *world) []input {
	for slot := range b.Slots {
		if !w.sealable.has(slot) {
			continue
		}
		if s.canPropose.has(slot) {
			inputs = append(inputs, input{uint8(self), message{propose, uint8(slot), original}})
		}
		for _, batch := range b.batches() {
			inputs = append(inputs, input{liar, message{repairCiphertext, uint8(slot), batch}})
			if b.Slots[slot].Sender == liar {
				inputs = append(inputs, input{liar, message{protocol.Init, uint8(slot), batch}})
			}
		}
	}
	return inputs
}
