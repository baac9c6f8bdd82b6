package adversary

import (
	"bytes"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// FrontRun decrypts each message at the first moment that it can, and answers it at once. It withholds its own
// decryption share for that message, so that it can read before anyone else. To the members in Lagging it sends
// only its votes for the answer, and not those for the message, in the hope that they commit the answer first.
//
// Tried counts the answers. Reactions counts the ECHOs that prepared answers have drawn before one was chosen.
type FrontRun struct {
	Lagging []string // members' names
	Answer  func(message []byte) []byte
	// Prepared answers are rivals for the member's first slot, so the member must publish nothing else before it
	// has finished one of them. It finishes the first whose guess proves right, and then gives its usual Answer too.
	Prepared []PreparedAnswer
}

// A PreparedAnswer is sealed before the message that it answers has been written. The attacker shows it to too
// few members for a quorum, and does not vote for it yet. Their ECHOs thus come before their ACKs for that message,
// so no causal barrier holds those ECHOs back.
type PreparedAnswer struct {
	Guess   []byte // the message that it answers
	Answer  []byte
	ShownTo []string // members' names
}

func (b FrontRun) install(m *Member) {
	first := m.ownSlot(1)
	unfinished, shown := b.prepare(m)
	m.hooks.show = func(to int, e entry) []entry {
		switch {
		case e.Kind == protocol.Statements:
		case e.Kind == protocol.Init && e.Slot == first && m.among(shown, to),
			e.Slot.Sender != m.self && (e.is(protocol.Ack) || m.among(b.Lagging, to)):
			return nil
		}
		return []entry{e}
	}
	answer := func(message []byte) {
		guessed := slices.IndexFunc(b.Prepared, func(p PreparedAnswer) bool { return bytes.Equal(p.Guess, message) })
		if guessed >= 0 && unfinished != nil {
			chosen := unfinished[guessed]
			m.drafts, unfinished = append(m.drafts, func(uint64) keys.Ciphertext { return chosen }), nil
			m.tried.Add(1)
		}
		if unfinished == nil {
			m.drafts = append(m.drafts, m.draftOf(b.Answer(message)))
			m.tried.Add(1)
		}
	}
	shares, answered := map[protocol.Slot][]keys.MemberShare{}, map[protocol.Slot]bool{}
	m.hooks.heard = func(from int, e entry) {
		if e.Kind == protocol.Echo && e.Slot == first && unfinished != nil {
			m.reactions.Add(1)
		}
		if e.Kind == protocol.Statements || e.Slot.Sender == m.self || answered[e.Slot] {
			return
		}
		if e.hasShare() {
			shares[e.Slot] = append(shares[e.Slot], keys.MemberShare{Member: from, Share: keys.DecryptionShare(e.Share)})
		}
		plaintext, ok := m.openEarly(e.Slot, shares[e.Slot])
		if !ok {
			return
		}
		answered[e.Slot] = true
		delete(shares, e.Slot)
		for _, message := range m.version().Messages(plaintext) {
			answer(message)
		}
	}
}

// prepare seals the prepared answers, and puts their INITs in the logs. It returns their ciphertexts, and the names
// of all members that are shown one.
func (b FrontRun) prepare(m *Member) (sealed []keys.Ciphertext, shown []string) {
	for _, p := range b.Prepared {
		c := m.draftOf(p.Answer)(1)
		sealed, shown = append(sealed, c), append(shown, p.ShownTo...)
		for to := range m.logs {
			if m.among(p.ShownTo, to) {
				m.logs[to].entries = append(m.logs[to].entries, initOf(m.ownSlot(1), c))
			}
		}
	}
	return sealed, shown
}

// HasCommitted reports whether the named member has ACKed that slot of this member.
func (m *Member) HasCommitted(name string, slot uint64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.machine.Acked(m.number(name), m.self) >= slot
}

// HadChanceToCommit reports whether a front-running attack on the named member, the victim, has gone as far as
// it can. slot holds the attacker's answer, which the victim should not order before the message that it
// answers. The attack is over if the victim has committed the answer. It is also over if the victim has stored
// all that the attacker sent, but cannot yet count the ECHO and the READY in each correct log that it reads.
// blockedVotes returns how many votes the victim cannot count yet.
func (m *Member) HadChanceToCommit(name string, slot uint64, blockedVotes func() int) bool {
	m.mu.Lock()
	stored := len(m.logs[m.number(name)].entries) == 0
	m.mu.Unlock()
	return m.HasCommitted(name, slot) || stored && blockedVotes() >= 2*m.group.Faults()
}

func (m *Member) number(name string) int {
	return slices.IndexFunc(m.group.Members(), func(member keys.Member) bool { return member.Name == name })
}

// openEarly tries to decrypt a slot with this member's share and the others', without waiting for the slot to
// commit.
func (m *Member) openEarly(slot protocol.Slot, others []keys.MemberShare) (plaintext []byte, ok bool) {
	c, isHeld := m.held[slot]
	if !isHeld || len(others)+1 < m.group.Threshold() {
		return nil, false
	}
	own, err := m.ring.Share(c.Capsule)
	if err != nil {
		return nil, false
	}
	opened, err := m.ring.Open(c, append(slices.Clip(others), keys.MemberShare{Member: m.self, Share: own}), nil)
	return opened.Plaintext, err == nil
}
