package agreement

import (
	"encoding/binary"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
)

// MaxRounds is the most rounds in a binary agreement. The chance that the coin has not ended an agreement by
// then is about 1 in 2^30.
const MaxRounds = 64

// A Word is the type of a statement.
type Word uint8

// The words, in the order in which they are sent for one member's STOP.
const (
	Stop Word = iota + 1
	Seen
	Sure
	Val
	Aux
	Conf
	Coin
	Done
)

func (w Word) String() string {
	if w < Stop || w > Done {
		return fmt.Sprintf("Word(%d)", uint8(w))
	}
	return [...]string{"STOP", "SEEN", "SURE", "VAL", "AUX", "CONF", "COIN", "DONE"}[w-Stop]
}

// Values is a set of answers to whether a STOP counts.
type Values uint8

// The sets of answers: only no, only yes, and both. The zero value is the empty set.
const (
	No Values = 1 << iota
	Yes
	Both = No | Yes
)

func (v Values) String() string { return [...]string{"none", "no", "yes", "both"}[v&Both] }

// A Report is the content of a member's STOP.
type Report struct {
	Successor keys.GroupID // named by the first approval certificate that the member held
	Committed []uint64     // by sender: how many slots the member had committed
}

// A Statement is one message that a member sends to all members while the epoch closes.
type Statement struct {
	Word    Word
	Subject int // the member whose STOP it is about

	Report Report               // in STOP, SEEN and SURE
	Round  int                  // in VAL, AUX, CONF and COIN
	Values Values               // in VAL, AUX, CONF and DONE; only CONF may name both
	Share  keys.DecryptionShare // in COIN
}

func (w Word) hasRound() bool { return w >= Val && w <= Coin }

// Encode returns the statement as it is sent and stored.
func (s Statement) Encode() []byte {
	b := []byte{byte(s.Word), byte(s.Subject)}
	if s.Word.hasRound() {
		b = append(b, byte(s.Round))
	}
	switch s.Word {
	case Stop, Seen, Sure:
		return s.Report.append(b)
	case Coin:
		return append(b, s.Share[:]...)
	}
	return append(b, byte(s.Values))
}

// Decode reads what Encode wrote in a group of that many members.
func Decode(data []byte, members int) (Statement, error) {
	r := codec.NewReader(data)
	s := Statement{Word: Word(r.Byte()), Subject: r.Below(members)}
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
	return s, r.Finish()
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
