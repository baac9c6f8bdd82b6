package adversary

import (
	"crypto/sha256"
	"slices"

	"github.com/gtank/ristretto255"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/forge"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// FrontRun decrypts each message at the first moment it can, and answers it at once.
// It keeps its own share of that message to itself, so that it reads sooner than
// anyone, and shows the lagging members only its votes for the answer.
//
// Tried counts the answers.
type FrontRun struct {
	Lagging []string // members' names
	Answer  func(message []byte) []byte
}

func (b FrontRun) install(m *Member) {
	m.hooks.show = func(to int, e entry) []entry {
		if e.Slot.Sender != m.self && (e.Kind == protocol.Ack || m.among(b.Lagging, to)) {
			return nil
		}
		return []entry{e}
	}
	shares, answered := map[protocol.Slot][]keys.MemberShare{}, map[protocol.Slot]bool{}
	m.hooks.heard = func(from int, e entry) {
		if e.Slot.Sender == m.self || answered[e.Slot] {
			return
		}
		if e.Kind == protocol.Ack {
			shares[e.Slot] = append(shares[e.Slot], keys.MemberShare{Member: from, Share: keys.DecryptionShare(e.Share)})
		}
		plaintext, ok := m.openEarly(e.Slot, shares[e.Slot])
		if !ok {
			return
		}
		answered[e.Slot] = true
		delete(shares, e.Slot)
		for _, message := range m.version().Messages(plaintext) {
			m.drafts = append(m.drafts, m.draftOf(b.Answer(message)))
			m.tried.Add(1)
		}
	}
}

// HadChanceToCommit reports whether a lagging member has had its chance to put the answer in
// that slot first: it has either committed it, or stored all that we have shown it
// and holds back a correct member's ECHO and READY from each log that it hears.
func (m *Member) HadChanceToCommit(name string, slot uint64, blockedVotes func() int) bool {
	member := slices.IndexFunc(m.group.Members(), func(member keys.Member) bool { return member.Name == name })
	m.mu.Lock()
	committed, stored := m.machine.Acked(member, m.self) >= slot, len(m.logs[member].entries) == 0
	m.mu.Unlock()
	return committed || stored && blockedVotes() >= 2*m.group.Faults()
}

// openEarly adds our share to the others', without waiting for the slot to commit.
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

// Equivocate shows some members another message in each of its slots, and backs
// each version with its votes.
//
// Tried counts the false INITs, and Landed the ECHOs that they drew.
type Equivocate struct {
	To  []string // members' names
	Lie []byte
}

func (b Equivocate) install(m *Member) {
	lies := map[protocol.Slot]keys.Ciphertext{}
	m.hooks.show = func(to int, e entry) []entry {
		if e.Slot.Sender != m.self || e.Kind == protocol.Ack || !m.among(b.To, to) {
			return []entry{e}
		}
		if _, ok := lies[e.Slot]; !ok {
			lies[e.Slot] = m.draftOf(b.Lie)(e.Slot.Number)
		}
		e.Digest = lies[e.Slot].Digest
		if e.Kind == protocol.Init {
			e.data = lies[e.Slot].Data
			m.tried.Add(1)
		}
		return []entry{e}
	}
	m.hooks.heard = func(_ int, e entry) {
		if e.Kind == protocol.Echo && e.Digest == lies[e.Slot].Digest {
			m.reactions.Add(1)
		}
	}
	m.ignoreRepair(b.To)
}

// Withhold keeps some kinds of frame from some members, and repairs nothing for them.
//
// Tried counts the frames withheld, and Landed those members' ACKs for its slots.
type Withhold struct {
	From  []string // members' names
	Kinds []protocol.Kind
}

func (b Withhold) install(m *Member) {
	m.hooks.show = func(to int, e entry) []entry {
		if m.among(b.From, to) && slices.Contains(b.Kinds, e.Kind) {
			m.tried.Add(1)
			return nil
		}
		return []entry{e}
	}
	m.hooks.heard = func(from int, e entry) {
		if m.among(b.From, from) && e.Kind == protocol.Ack && e.Slot.Sender == m.self {
			m.reactions.Add(1)
		}
	}
	m.ignoreRepair(b.From)
}

func (m *Member) ignoreRepair(names []string) {
	m.hooks.answer = func(s *stream, q wire.Query) error {
		if m.among(names, s.peer) {
			return s.answer(protocol.Digest{}, nil)
		}
		return m.answerHonestly(s, q)
	}
}

// BadShare puts a wrong point in each ACK. The point is well formed, so that only
// a failed decryption and then its proof give it away.
//
// Tried counts the ACKs.
type BadShare struct{}

func (BadShare) install(m *Member) {
	m.hooks.show = func(_ int, e entry) []entry {
		if e.Kind == protocol.Ack {
			ristretto255.NewElement().Base().Encode(e.Share[:0])
			m.tried.Add(1)
		}
		return []entry{e}
	}
}

// CopyCiphertext offers each pending ciphertext as its own next batch, in the hope
// that the members will open it there.
//
// Tried counts the copies, and Landed the votes that they drew, which must be none.
type CopyCiphertext struct{}

func (CopyCiphertext) install(m *Member) {
	copied := map[protocol.Digest]bool{}
	m.hooks.heard = func(_ int, e entry) {
		switch {
		case e.Kind == protocol.Init:
			copied[e.Digest] = true
			e.Slot, _ = m.machine.NextSlot()
			m.say(e)
			m.tried.Add(1)
		case e.Slot.Sender == m.self && copied[e.Digest]:
			m.reactions.Add(1)
		}
	}
}

// Garbage fills two slots before each real batch, both under good proofs: one that
// does not decrypt, and one that decrypts to a message followed by half of another.
//
// Tried counts those slots.
type Garbage struct{}

func (Garbage) install(m *Member) {
	halfParsing := func(number uint64) keys.Ciphertext {
		buffer := m.pack([]byte("the half that parses"))
		return m.ring.Seal(number, append(buffer, 100, 'x'))
	}
	noise := func(number uint64) keys.Ciphertext {
		data := forge.TwoFaced(m.group.ID(), m.ownSlot(number), m.pack([]byte("never read")))
		c, err := m.ring.Check(m.self, number, data)
		if err != nil {
			m.tasks.Stop(err)
			return keys.Ciphertext{Data: data, Digest: sha256.Sum256(data)}
		}
		return c
	}
	m.hooks.publish = func() {
		m.drafts = append(m.drafts, noise, halfParsing)
		m.tried.Add(2)
	}
}
