package agreement

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

// MaxRounds is the most rounds in a binary agreement. The chance that the coin has not ended an agreement by
// then is about 1 in 2^56, since it takes one lucky coin to unite the members, and a second to decide.
const MaxRounds = 64

// A Word is the type of a statement.
type Word uint8

// The words, in the order in which they are sent for one member's report.
const (
	Stop Word = iota + 1
	Seen
	Sure
	Val
	Aux
	Conf
	Coin
	Done

	// Propose is the name of STOP in a block.
	Propose = Stop
)

func (w Word) String() string {
	if w < Stop || w > Done {
		return fmt.Sprintf("Word(%d)", uint8(w))
	}
	return [...]string{"STOP", "SEEN", "SURE", "VAL", "AUX", "CONF", "COIN", "DONE"}[w-Stop]
}

// Values is a set of answers to whether a report counts.
type Values uint8

// The sets of answers: only no, only yes, and both. The zero value is the empty set.
const (
	No Values = 1 << iota
	Yes
	Both = No | Yes
)

func (v Values) String() string { return [...]string{"none", "no", "yes", "both"}[v&Both] }

// A Report is the content of a member's STOP, or of its PROPOSE in a block.
type Report struct {
	// Successor is named by the first approval certificate that the member held. In a PROPOSE it is zero if the
	// member held none.
	Successor keys.GroupID
	// Committed says, for each sender, how many slots the member had committed. A PROPOSE counts only the slots
	// beyond the cut of the block before.
	Committed []uint64
}

func (report *Report) equal(other *Report) bool {
	return report.Successor == other.Successor && slices.Equal(report.Committed, other.Committed)
}

// A Statement is one message of the agreement, which a member sends to all members.
type Statement struct {
	Word    Word
	Subject int // the member whose report it is about

	Report Report               // in STOP, SEEN and SURE
	Round  int                  // in VAL, AUX, CONF and COIN
	Values Values               // in VAL, AUX, CONF and DONE; only CONF may name both
	Share  keys.DecryptionShare // in COIN
}

func (w Word) hasRound() bool { return w >= Val && w <= Coin }

// Encode returns the statement as it is sent and stored in the closing of a causal epoch.
func (s Statement) Encode() []byte {
	return s.appendContent([]byte{byte(s.Word), byte(s.Subject)}, Report.append)
}

// Decode reads what Encode wrote in a group of that many members.
func Decode(data []byte, members int) (Statement, error) {
	r := codec.NewReader(data)
	s := Statement{Word: Word(r.Byte()), Subject: r.Below(members)}
	s.readContent(r, members, readReport)
	return s, r.Finish()
}

// appendContent appends the fields that follow the word and the subject.
func (s *Statement) appendContent(b []byte, appendReport func(Report, []byte) []byte) []byte {
	if s.Word.hasRound() {
		b = append(b, byte(s.Round))
	}
	switch s.Word {
	case Stop, Seen, Sure:
		return appendReport(s.Report, b)
	case Coin:
		return append(b, s.Share[:]...)
	}
	return append(b, byte(s.Values))
}

func (s *Statement) readContent(r *codec.Reader, members int, readReport func(*codec.Reader, int) Report) {
	if s.Word.hasRound() {
		s.Round = r.Below(MaxRounds)
	}
	switch s.Word {
	case Stop, Seen, Sure:
		s.Report = readReport(r, members)
	case Coin:
		r.Fill(s.Share[:])
		r.Require(s.Round >= fixedRounds)
	case Val, Aux, Conf, Done:
		s.Values = Values(r.Byte())
		r.Require(s.Values == No || s.Values == Yes || s.Values == Both && s.Word == Conf)
	default:
		r.Require(false)
	}
}

func (report Report) append(b []byte) []byte {
	b = append(b, report.Successor[:]...)
	for _, count := range report.Committed {
		b = binary.AppendUvarint(b, count)
	}
	return b
}

func readReport(r *codec.Reader, members int) Report {
	report := Report{Committed: make([]uint64, members)}
	r.Fill(report.Successor[:])
	for sender := range report.Committed {
		report.Committed[sender] = r.Uvarint()
	}
	return report
}
