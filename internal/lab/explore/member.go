package explore

import (
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/protocol"
)

// A stateID is an index of member.states.
type stateID int32

// A stateInfo holds a state, what the machine reports in that state, and the known steps from it.
type stateInfo struct {
	packed
	parent stateID // parent and cause are the step that first led here
	cause  input

	stats          protocol.Stats
	read           [liar]uint8     // frames read from each correct log
	canPropose     slotSet         // the slot that NextSlot offers
	canOpen        slotSet         // from Openings
	wantReadies    slotSet         // from Wants
	wantCiphertext [maxSlots]batch // from Wants

	steps []step // every input tried so far but the liar's votes
	votes []step // the liar's votes that change the state
	voted bool   // votes is complete
}

type input struct {
	from uint8
	message
}

// A step is the effect of one input. An input that is paused, refused or beyond the bounds
// leads back to the same state.
type step struct {
	input
	to   stateID
	sent uint32 // a number in member.outputs
}

// A member runs the real machine of one correct member, once for each state and input.
type member struct {
	*explorer
	self int

	records table // numbers the records, and their canonical forms too
	outputs table
	states  []*stateInfo
	ids     map[packed]stateID // by canonical form
	search  uint32             // counts the calls of view
	visited []uint32           // for each state, the last call of view that reached it
	current stateID            // current and input are the step that is being run
	input   input
}

func newMember(e *explorer, self int) *member {
	m := &member{explorer: e, self: self, records: newTable(), outputs: newTable(), ids: map[packed]stateID{}}
	m.add(&state{})
	return m
}

// restore builds a machine from the records in s, as a restart would.
func (m *member) restore(s *state) *protocol.Machine {
	machine, err := protocol.New(protocol.Config{
		Members: members, Self: m.self, Window: m.Window,
		Load: func(key []byte) ([]byte, error) {
			if value := m.record(s, key); value != nil {
				return *value, nil
			}
			return nil, nil
		},
		Share: func(slot protocol.Slot) (protocol.Share, error) {
			return protocol.Share{byte(s.held[m.index(slot)])}, nil
		},
	})
	must(err)
	return machine
}

// add returns the ID of a state.
func (m *member) add(s *state) stateID {
	key := m.records.pack(canonical(*s))
	if id, ok := m.ids[key]; ok {
		return id
	}
	machine := m.restore(s)
	if must(machine.Settle()); machine.HasOutput() {
		m.fail(Restart, "has more to say after a restart")
	}
	info := &stateInfo{packed: m.records.pack(s), parent: m.current, cause: m.input, stats: machine.Stats(), canOpen: m.openable(machine)}
	for peer := range liar {
		info.read[peer] = uint8(machine.Progress(peer).Position)
	}
	if next, room := machine.NextSlot(); room && m.index(next) >= 0 {
		info.canPropose = 1 << m.index(next)
	}
	for want := range machine.Wants() {
		if want.Readies {
			info.wantReadies |= 1 << m.index(want.Slot)
		}
		if want.Ciphertext {
			info.wantCiphertext[m.index(want.Slot)] = batch(want.Digest[0])
		}
	}
	m.ids[key] = stateID(len(m.states))
	m.states, m.visited = append(m.states, info), append(m.visited, 0)
	return m.ids[key]
}

// step returns the effect of an input. It runs the machine only if that input has not been tried in that
// state before.
func (m *member) step(id stateID, in input) step {
	info := m.states[id]
	for _, known := range info.steps {
		if known.input == in {
			return known
		}
	}
	next := m.run(id, in)
	info.steps = append(info.steps, next)
	return next
}

// votes returns the effects of the lies that need no ciphertext, and so are always possible.
func (m *member) votes(id stateID) []step {
	info := m.states[id]
	if info.voted {
		return info.votes
	}
	for slot := range m.Slots {
		for _, b := range m.batches() {
			for _, kind := range []protocol.Kind{protocol.Echo, protocol.Ready, protocol.Ack, repairReady} {
				if next := m.run(id, input{liar, message{kind, uint8(slot), b}}); next.to != id {
					info.votes = append(info.votes, next)
				}
			}
		}
	}
	info.votes, info.voted = slices.Clone(info.votes), true // the copy has no spare capacity, which saves memory
	return info.votes
}

// run gives the machine one input, and lets it do all that follows.
func (m *member) run(id stateID, in input) step {
	m.result.Steps++
	m.current, m.input = id, in
	s := m.records.unpack(m.states[id].packed)
	machine := m.restore(&s)
	if !m.offer(machine, &s, in) {
		return step{input: in, to: id}
	}
	must(machine.Settle())
	turn := machine.Flush()
	silent := len(turn.Frames) == 0 && m.openable(machine)&^m.states[id].canOpen == 0
	if in.from == liar && silent && m.SilentLies != Unlimited {
		if s.silentLies == m.SilentLies {
			return step{input: in, to: id}
		}
		s.silentLies++
	}
	for _, record := range turn.Records {
		*m.record(&s, record.Key) = record.Value
	}
	for _, slot := range turn.Equivocated {
		m.blame(slot.Sender, protocol.Equivocation)
	}
	for _, slot := range turn.Delivered {
		m.deliver(&s, slot)
	}
	var sent []byte
	for _, f := range turn.Frames {
		if f.Kind <= protocol.Echo && f.Slot.Number > machine.Progress(f.Slot.Sender).Delivered+m.Window {
			m.fail(Memory, "sent %v %v more than a window past delivery", f.Kind, f.Slot)
		}
		sent = append(sent, message{f.Kind, uint8(m.index(f.Slot)), batch(f.Digest[0] | f.Share[0])}.log()...)
	}
	to := m.add(&s)
	if live, restored := machine.Stats(), m.states[to].stats; live != restored {
		m.fail(Restart, "holds %+v, but %+v after a restart", live, restored)
	}
	return step{in, to, m.outputs.number(sent)}
}

// offer gives the machine an input, and reports whether the machine took it.
func (m *member) offer(machine *protocol.Machine, s *state, in input) bool {
	slot, digest := m.Slots[in.slot].Slot, protocol.Digest{byte(in.batch)}
	switch in.kind {
	case propose:
		must(machine.Propose(slot, digest))
	case repairCiphertext:
		if !machine.RepairCiphertext(slot, digest) {
			return false
		}
	case open:
		m.open(machine, slot, s.held[in.slot])
		return true
	case repairReady:
		machine.RepairReady(int(in.from), slot, digest)
		return true
	default:
		verdict, err := machine.Read(int(in.from), protocol.Frame{Kind: in.kind, Slot: slot, Digest: digest, Share: protocol.Share{byte(in.batch)}})
		must(err)
		if verdict.Fault != "" {
			m.blame(int(in.from), verdict.Fault)
		}
		if !verdict.Hold {
			return !verdict.Paused
		}
	}
	s.held[in.slot] = in.batch
	return true
}

func (m *member) openable(machine *protocol.Machine) (slots slotSet) {
	for _, o := range machine.Openings() {
		slots |= 1 << m.index(o.Slot)
	}
	return slots
}

// open gives the machine the result of decrypting a slot. A share is good if it is for the batch that the
// member holds.
func (m *member) open(machine *protocol.Machine, slot protocol.Slot, held batch) {
	openings := machine.Openings()
	shares := openings[slices.IndexFunc(openings, func(o protocol.Opening) bool { return o.Slot == slot })].Shares
	var bad []int
	for _, share := range shares {
		if batch(share.Share[0]) != held {
			bad = append(bad, share.Member)
			m.blame(share.Member, protocol.BadShare)
		}
	}
	machine.Opened(slot, len(shares)-len(bad) >= m.threshold, bad)
}

func (m *member) blame(accused int, fault protocol.Fault) {
	if accused != liar {
		m.fail(Blame, "blamed member %d for a %s", accused, fault)
	}
}

func (m *member) deliver(s *state, slot protocol.Slot) {
	i := m.index(slot)
	missing := func(earlier protocol.Slot) bool { return earlier.Number > 0 && !s.delivered.has(m.index(earlier)) }
	switch {
	case s.delivered.has(i) || missing(protocol.Slot{Sender: slot.Sender, Number: slot.Number - 1}):
		m.fail(Integrity, "delivered %v out of turn", slot)
	case s.held[i] == none || s.held[i] == rival && slot.Sender != liar:
		m.fail(Integrity, "delivered a batch that its sender never sealed for %v", slot)
	case missing(m.Slots[i].Cause):
		m.fail(Order, "delivered %v before its cause %v", slot, m.Slots[i].Cause)
	}
	s.delivered |= 1 << i
}

// fail records a violation by the machine in the present step, which ends the search.
func (m *member) fail(p Promise, format string, args ...any) {
	m.explorer.fail(p, fmt.Sprintf("member %d ", m.self)+fmt.Sprintf(format, args...), append(m.history(m.current), m.describeInput(m.input)))
}

// history returns inputs that take a new machine to a state.
func (m *member) history(id stateID) []string {
	if id == 0 {
		return nil
	}
	return append(m.history(m.states[id].parent), m.describeInput(m.states[id].cause))
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
