package agreement

import (
	"encoding/binary"
	"iter"
	"math/bits"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

// maxEntries is the most entries in one bundle. Even the largest entries then fit in a frame.
const maxEntries = 32

// A Bundle holds statements of one member in one block. It is the content of a frame of statements.
//
// The n agreements of a block mostly take their steps together, so a member says the same thing about many
// subjects at once. A bundle writes such statements as one entry, with a bitmap of their subjects.
type Bundle struct {
	Block   uint64
	entries []entry
}

type entry struct {
	Statement        // its Subject is not used
	subjects  uint64 // bit i stands for member i
}

// Add adds a statement, and reports whether there was room for it.
func (b *Bundle) Add(s Statement) bool {
	for i := range b.entries {
		if e := &b.entries[i]; e.Word == s.Word && e.Round == s.Round && e.Values == s.Values && e.Share == s.Share && e.Report.equal(&s.Report) {
			e.subjects |= 1 << s.Subject
			return true
		}
	}
	if len(b.entries) == maxEntries {
		return false
	}
	b.entries = append(b.entries, entry{s, 1 << s.Subject})
	return true
}

// Statements yields the statements, entry by entry.
func (b *Bundle) Statements() iter.Seq[Statement] {
	return func(yield func(Statement) bool) {
		for _, e := range b.entries {
			for rest := e.subjects; rest != 0; rest &= rest - 1 {
				if e.Subject = bits.TrailingZeros64(rest); !yield(e.Statement) {
					return
				}
			}
		}
	}
}

func (b *Bundle) count() (statements int) {
	for i := range b.entries {
		statements += bits.OnesCount64(b.entries[i].subjects)
	}
	return statements
}

// Encode returns the bundle as it is sent and stored.
func (b *Bundle) Encode() string {
	data := binary.AppendUvarint(make([]byte, 0, 128), b.Block)
	for i := range b.entries {
		e := &b.entries[i]
		data = e.appendContent(binary.AppendUvarint(append(data, byte(e.Word)), e.subjects), Report.appendProposed)
	}
	return string(data)
}

// DecodeBundle reads what Bundle.Encode wrote in a group of that many members.
func DecodeBundle(data string, members int) (Bundle, error) {
	r := codec.NewReader([]byte(data))
	b := Bundle{Block: r.Uvarint()}
	r.Require(b.Block > 0 && r.More())
	for r.More() {
		e := entry{Statement: Statement{Word: Word(r.Byte())}, subjects: r.Uvarint()}
		e.readContent(r, members, readProposed)
		r.Require(e.subjects != 0 && e.subjects>>members == 0 && len(b.entries) < maxEntries)
		r.Require(e.Word != Conf || e.Round >= fixedRounds)
		b.entries = append(b.entries, e)
	}
	return b, r.Finish()
}

// blockOf returns the block of an encoded bundle without decoding the rest, or zero if there is no such number.
func blockOf(data string) uint64 {
	return codec.NewReader([]byte(data[:min(len(data), binary.MaxVarintLen64)])).Uvarint()
}

// appendProposed appends a report in the short form of a block. One byte is enough for each count, because we never
// commit a slot that is more than one window beyond the cut.
func (report Report) appendProposed(b []byte) []byte {
	names := report.Successor != keys.GroupID{}
	if b = codec.AppendBool(b, names); names {
		b = append(b, report.Successor[:]...)
	}
	for _, count := range report.Committed {
		b = append(b, byte(count))
	}
	return b
}

func readProposed(r *codec.Reader, members int) Report {
	report := Report{Committed: make([]uint64, members)}
	if r.Bool() {
		r.Fill(report.Successor[:])
		r.Require(report.Successor != keys.GroupID{})
	}
	for sender, count := range r.Bytes(members) {
		report.Committed[sender] = uint64(count)
	}
	return report
}
