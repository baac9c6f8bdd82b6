package protocol

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// This file encodes and decodes the records in which a machine is stored. The manual's page on formats gives
// their layout.

func progressKey() []byte       { return []byte{'l'} }
func voterKey(voter int) []byte { return []byte{'v', byte(voter)} }
func closingKey() []byte        { return []byte{'e'} }
func tallyKey(s Slot) []byte    { return slotKey('t', s) }
func withheldKey(s Slot) []byte { return slotKey('w', s) }

func slotKey(kind byte, s Slot) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 10), kind, byte(s.Sender)), s.Number)
}

func damaged(what string) error { return fmt.Errorf("the stored record of %s is damaged", what) }

// load runs decode on the record under key, if there is one.
func (m *Machine) load(key []byte, what string, decode func(*codec.Reader)) error {
	value, err := m.cfg.Load(key)
	if err != nil || value == nil {
		return err
	}
	r := codec.NewReader(value)
	decode(r)
	if r.Finish() != nil {
		return damaged(what)
	}
	return nil
}

func appendSlot(b []byte, s Slot) []byte {
	return binary.AppendUvarint(append(b, byte(s.Sender)), s.Number)
}

func (m *Machine) readSlot(r *codec.Reader) Slot { return Slot{r.Below(len(m.members)), r.Uvarint()} }

func (m *Machine) encodeProgress() []byte {
	b := appendSlot(appendSlot(make([]byte, 0, 16+8*len(m.members)), m.queue.head), m.queue.tail)
	for i := range m.members {
		b = binary.AppendUvarint(b, m.members[i].committed)
		b = binary.AppendUvarint(b, m.members[i].delivered)
		if m.cfg.Ordered {
			b = binary.AppendUvarint(b, m.members[i].enqueued)
		}
	}
	return b
}

func (m *Machine) decodeProgress(r *codec.Reader) {
	m.queue.head, m.queue.tail = m.readSlot(r), m.readSlot(r)
	for i := range m.members {
		sender := &m.members[i]
		sender.committed, sender.delivered = r.Uvarint(), r.Uvarint()
		if sender.enqueued = sender.committed; m.cfg.Ordered {
			sender.enqueued = r.Uvarint()
		}
		r.Require(sender.delivered <= sender.enqueued && sender.enqueued <= sender.committed)
		m.queue.length += sender.enqueued - sender.delivered
	}
}

func (p *member) encode() []byte {
	b := binary.AppendUvarint(make([]byte, 0, 16+4*len(p.acked)), p.position)
	b = binary.AppendUvarint(b, p.proposed)
	for _, number := range p.acked {
		b = binary.AppendUvarint(b, number)
	}
	if p.extras > 0 {
		b = binary.AppendUvarint(b, p.extras)
	}
	return b
}

func (p *member) decode(r *codec.Reader) {
	p.position, p.proposed = r.Uvarint(), r.Uvarint()
	for sender := range p.acked {
		p.acked[sender] = r.Uvarint()
		p.ackTotal += p.acked[sender]
	}
	if r.More() {
		p.extras = r.Uvarint()
		r.Require(p.extras > 0)
	}
}

func (e *closingState) encode() (b []byte) {
	for _, number := range slices.Concat(e.revealed, e.blank, e.cut) {
		b = binary.AppendUvarint(b, number)
	}
	return b
}

func (m *Machine) decodeClosing(r *codec.Reader) {
	bySender := func() []uint64 {
		numbers := make([]uint64, len(m.members))
		for sender := range numbers {
			numbers[sender] = r.Uvarint()
		}
		return numbers
	}
	m.closing = &closingState{revealed: bySender(), blank: bySender()}
	if r.More() {
		m.closing.cut = bySender()
	}
}

// A digestTable makes a tally's record shorter, because nearly all digests in one record are the same. A
// digest is written as its index in the table. The first time that it appears, its 32 bytes follow the index.
type digestTable []Digest

func (table *digestTable) append(b []byte, d Digest) []byte {
	if i := slices.Index(*table, d); i >= 0 {
		return binary.AppendUvarint(b, uint64(i))
	}
	b = binary.AppendUvarint(b, uint64(len(*table)))
	*table = append(*table, d)
	return append(b, d[:]...)
}

func (table *digestTable) read(r *codec.Reader) (d Digest) {
	if i := r.Below(len(*table) + 1); i < len(*table) {
		return (*table)[i]
	}
	r.Fill(d[:])
	*table = append(*table, d)
	return d
}

func (t *tally) encode() []byte {
	b := make([]byte, 0, 64+12*len(t.echoes)+(len(Share{})+8)*len(t.acks))
	b = codec.AppendBool(b, t.committed)
	if t.committed {
		b = appendSlot(b, t.next)
	} else {
		table := append(make(digestTable, 0, 4), Digest{})
		b = table.append(table.append(b, t.init), t.held)
		for _, votes := range [...][]vote{t.echoes, t.readies} {
			for _, v := range votes {
				b = binary.AppendUvarint(b, v.position)
				if v.cast() {
					b = table.append(b, v.digest)
				}
			}
		}
	}
	for i := range t.acks {
		a := &t.acks[i]
		b = binary.AppendUvarint(append(b, byte(a.voter)), a.position)
		b = append(append(b, byte(a.state)), a.share[:]...)
	}
	return b
}

// loadTally returns nil if the slot has no record.
func (m *Machine) loadTally(s Slot) (t *tally, err error) {
	err = m.load(tallyKey(s), "slot "+s.String(), func(r *codec.Reader) {
		if r.Bool() {
			t = &tally{slot: s, committed: true, next: m.readSlot(r)}
		} else {
			t = m.newTally(s)
			t.decodeVotes(r)
		}
		t.stored = true
		for r.More() {
			a := ack{voter: r.Below(len(m.members)), position: r.Uvarint(), state: shareState(r.Below(int(shareStates)))}
			r.Fill(a.share[:])
			r.Require(t.ackOf(a.voter) < 0)
			t.acks = append(t.acks, a)
		}
	})
	return t, err
}

func (t *tally) decodeVotes(r *codec.Reader) {
	table := digestTable{{}}
	t.init, t.held = table.read(r), table.read(r)
	for _, votes := range [...][]vote{t.echoes, t.readies} {
		for i := range votes {
			votes[i].position = r.Uvarint()
			if votes[i].cast() {
				votes[i].digest = table.read(r)
			}
		}
	}
}
