package explore

import (
	"math"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

// The positions of a machine's records in state.records.
const (
	progressRecord = 0
	voterRecords   = progressRecord + 1
	slotRecords    = voterRecords + members
	maxRecords     = slotRecords + maxSlots
)

// A state is all that a correct member remembers.
type state struct {
	records [maxRecords][]byte
	notes
}

// notes holds the part of a member's state that a real node would keep outside the machine.
type notes struct {
	held       [maxSlots]batch
	delivered  slotSet
	silentLies uint8
}

// A packed is a state in which each record is replaced by its number in a table.
type packed struct {
	records [maxRecords]uint32
	notes
}

// A slotSet has a bit for each index of Bounds.Slots.
type slotSet uint8

func (s slotSet) has(slot int) bool { return s&(1<<slot) != 0 }

// A table numbers byte strings from 0, which is the empty one.
type table struct {
	all     []string
	numbers map[string]uint32
}

func newTable() table { return table{[]string{""}, map[string]uint32{"": 0}} }

func (t *table) number(b []byte) uint32 {
	n, ok := t.numbers[string(b)]
	if !ok {
		n = uint32(len(t.all))
		t.all = append(t.all, string(b))
		t.numbers[t.all[n]] = n
	}
	return n
}

func (t *table) pack(s *state) packed {
	p := packed{notes: s.notes}
	for i, record := range s.records {
		p.records[i] = t.number(record)
	}
	return p
}

func (t *table) unpack(p packed) state {
	s := state{notes: p.notes}
	for i, n := range p.records {
		if n != 0 {
			s.records[i] = []byte(t.all[n])
		}
	}
	return s
}

// The rest of this file knows the keys and records from docs/formats.md.

// record returns a pointer to the record with that key in s, or nil if the key is outside the bounds.
func (b *Bounds) record(s *state, key []byte) *[]byte {
	switch key[0] {
	case 'l':
		return &s.records[progressRecord]
	case 'v':
		return &s.records[voterRecords+key[1]]
	case 't':
		if i := b.index(protocol.Slot{Sender: int(key[1]), Number: uint64(key[len(key)-1])}); i >= 0 {
			return &s.records[slotRecords+i]
		}
	}
	return nil
}

// A tally is the decoded record of a slot, with its log positions kept apart from the rest.
type tally struct {
	rest      []byte             // all else, with the ACKs in the order of their voters
	positions [members][3]uint64 // of each voter's ECHO, READY and ACK, until commit
}

const ackPosition = 2

func (t *tally) decode(record []byte) {
	r := codec.NewReader(record)
	digests := make([]protocol.Digest, 1, 3)
	readDigest := func() {
		i := r.Below(len(digests) + 1)
		if i == len(digests) {
			digests = append(digests, protocol.Digest{})
			r.Fill(digests[i][:])
		}
		t.rest = append(t.rest, digests[i][0])
	}
	committed := r.Bool()
	if t.rest = codec.AppendBool(make([]byte, 0, 32), committed); committed {
		t.rest = append(t.rest, byte(r.Below(members)), byte(r.Uvarint())) // the next in the queue
	} else {
		readDigest() // of the INIT
		readDigest() // of the ciphertext held
		for kind := range ackPosition {
			for voter := range members {
				if t.positions[voter][kind] = r.Uvarint(); t.positions[voter][kind] != 0 {
					readDigest()
				}
			}
		}
	}
	var acks [members][2]byte
	for r.More() {
		voter, position, verdict := r.Below(members), r.Uvarint(), r.Uvarint()
		var share protocol.Share
		r.Fill(share[:])
		acks[voter] = [2]byte{share[0], byte(verdict)}
		if !committed {
			t.positions[voter][ackPosition] = position
		}
	}
	must(r.Finish())
	for _, ack := range acks {
		t.rest = append(t.rest, ack[:]...)
	}
}

// canonical returns a form of s that is the same for two states if the rules cannot tell them apart. It is
// only used as a map key, and no machine is built from it.
func canonical(s state) *state {
	var tallies [maxSlots]tally
	for slot, record := range s.records[slotRecords:] {
		if record != nil {
			tallies[slot].decode(record)
		}
	}
	for slot := range tallies {
		t := &tallies[slot]
		if t.rest == nil {
			continue
		}
		for voter, positions := range t.positions {
			for _, position := range positions {
				t.rest = append(t.rest, rank(&tallies, voter, position))
			}
		}
		s.records[slotRecords+slot] = t.rest
	}
	s.records[voterRecords+liar] = nil
	return &s
}

// rank returns what the canonical form has in place of a position in a voter's log. It counts the voter's
// ACKs for uncommitted slots up to that position. Two special values are kept distinct: 0 for no vote, and
// the maximum for a READY that came by repair.
func rank(tallies *[maxSlots]tally, voter int, position uint64) byte {
	if position == 0 || position == math.MaxUint64 {
		return byte(position)
	}
	rank := byte(1)
	for i := range tallies {
		if ack := tallies[i].positions[voter][ackPosition]; ack != 0 && ack <= position {
			rank++
		}
	}
	return rank
}
