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

// Equivocate sends different batches in the same slot. In each of its slots, the members in To get the message
// Lie, and the others get the real batch. To each member it sends votes for the version that this member got.
//
// Tried counts the false INITs, and Reactions counts the ECHOs for them.
type Equivocate struct {
	To  []string // members' names
	Lie []byte
}

func (b Equivocate) install(m *Member) {
	lies := map[protocol.Slot]keys.Ciphertext{}
	m.hooks.show = func(to int, e entry) []entry {
		if e.Slot.Sender != m.self || e.Kind > protocol.Ready || !m.among(b.To, to) {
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

// Withhold keeps some kinds of frame from the members in From, and does not answer their requests for repair.
//
// Tried counts the frames withheld, and Reactions counts those members' shares for its slots.
type Withhold struct {
	From  []string // members' names
	Kinds []protocol.Kind
}

func (b Withhold) install(m *Member) {
	m.hooks.show = func(to int, e entry) []entry {
		if m.among(b.From, to) && slices.ContainsFunc(b.Kinds, e.is) {
			m.tried.Add(1)
			return nil
		}
		return []entry{e}
	}
	m.hooks.heard = func(from int, e entry) {
		if m.among(b.From, from) && e.hasShare() && e.Slot.Sender == m.self {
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

// BadShare puts a wrong decryption share in each ACK. The share is a well-formed point, so a receiver finds
// out only when decryption fails and it then checks the share's proof.
//
// Tried counts the shares.
type BadShare struct{}

func (BadShare) install(m *Member) {
	m.hooks.show = func(_ int, e entry) []entry {
		if e.hasShare() {
			ristretto255.NewElement().Base().Encode(e.Share[:0])
			m.tried.Add(1)
		}
		return []entry{e}
	}
}

// CopyCiphertext sends each pending ciphertext of another member as its own next batch, in the hope that the
// members will decrypt it in that slot.
//
// Tried counts the copies. Reactions counts the votes for them, and must stay zero.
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

// Garbage fills two slots before each real batch. Both ciphertexts have valid proofs. The first does not
// decrypt, and the second decrypts to one message followed by half of another.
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
