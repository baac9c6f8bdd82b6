// Package agreement ends an epoch: its members agree on the successor, and on the slot
// at which each sender's batches stop counting. Like package protocol, beside whose
// machine it runs, it has no I/O, clock or cryptography of its own.
//
// The rules, numbered as in docs/epochs.md, are here:
//
//	machine.go  C1 stop, C4 cut
//	spread.go   C2, which is Bracha's broadcast of each STOP
//	agree.go    C3, the binary agreement of Mostéfaoui, Moumen and Raynal, with
//	            MacBrough's CONF step
//
// Together they are the common subset of Ben-Or, Kelmer and Rabin. Every rule looks at
// all that has been heard, in whatever order it came. So only our own statements are
// stored, and a member that restarts just hears the others again.
package agreement

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// outcomeKey lies among the broadcast's records, none of which has it.
const outcomeKey = "o"

// A Tosser gathers the shares of one coin, as [keys.Coin] does.
type Tosser interface {
	Share() keys.DecryptionShare
	Add(member int, share keys.DecryptionShare) (good bool)
	Toss() (heads, known bool)
}

// Config describes one member's machine.
type Config struct {
	Members, Self int
	Broadcast     *protocol.Machine
	Coin          func(subject, round uint8) Tosser

	// What earlier turns stored.
	Said [][]byte
	Load func(key []byte) ([]byte, error)
}

// An Outcome is how the epoch ends, which is the same for all correct members.
type Outcome struct {
	Successor keys.GroupID
	Cut       []uint64 // each sender's last slot that counts
}

// A Turn is all that has happened since the last one. It must go to disk in the same
// write as the broadcast's, before any of it is sent: a STOP vouches that the ACKs after
// it are blank.
type Turn struct {
	Statements [][]byte
	Records    []protocol.Record
	Cheats     []int // members whose share of a coin failed its proof
}

// A Machine is not safe for concurrent use.
type Machine struct {
	cfg Config

	fPlusOne    int // f+1
	twoFPlusOne int // 2f+1, of which fPlusOne are
	echoQuorum  int // any two such sets share a correct member
	quorum      int // n−f, the most that can be waited for

	approvalCerts []keys.GroupID
	subjects      []subject // by member
	outcome       *Outcome
	output        Turn
}

// A subject is what has been said about one member's STOP.
type subject struct {
	member int
	spread
	binaryAgreement
	due bool // a rule may now apply
}

// New returns the machine as its stored turns left it.
func New(cfg Config) (*Machine, error) {
	n := cfg.Members
	f := (n - 1) / 3
	m := &Machine{cfg: cfg, fPlusOne: f + 1, twoFPlusOne: 2*f + 1, echoQuorum: (n+f)/2 + 1, quorum: n - f, subjects: make([]subject, n)}
	for member := range m.subjects {
		m.subjects[member].member = member
	}
	for i, data := range cfg.Said {
		s, err := Decode(data, n)
		if err != nil {
			return nil, fmt.Errorf("our stored statement %d is damaged", i+1)
		}
		m.Hear(cfg.Self, s)
	}
	value, err := cfg.Load([]byte(outcomeKey))
	if err != nil || value == nil {
		return m, err
	}
	r := codec.NewReader(value)
	stored := readReport(r, n)
	if r.Finish() != nil {
		return nil, errors.New("the stored outcome of the epoch is damaged")
	}
	m.outcome = &Outcome{stored.Successor, stored.Committed}
	return m, nil
}

// Hold tells of an approval certificate that is on our disk. After a restart, tell of each again.
//
// Rule C1: the first one makes us stop, and say how far we had come.
func (m *Machine) Hold(successor keys.GroupID) {
	if !slices.Contains(m.approvalCerts, successor) {
		m.approvalCerts = append(m.approvalCerts, successor)
	}
	if !m.cfg.Broadcast.Stopped() {
		m.emit(Statement{Word: Stop, Subject: m.cfg.Self, Report: Report{successor, m.cfg.Broadcast.Stop()}})
	}
}

// Hear takes a statement from Decode. Of a member's statements with one word, subject
// and round the first counts, except that VAL may come for both values.
func (m *Machine) Hear(from int, s Statement) {
	about := &m.subjects[s.Subject]
	switch {
	case s.Word == Stop && s.Subject != from:
		return
	case s.Word <= Sure:
		about.spread.note(from, s)
	default:
		about.binaryAgreement.note(from, s)
	}
	about.due = true
}

func (m *Machine) emit(s Statement) {
	m.output.Statements = append(m.output.Statements, s.Encode())
	m.Hear(m.cfg.Self, s)
}

// Settle applies the rules until none has anything left to do. Call it after the
// broadcast's Settle, and that again if it reports that the cut has just been made.
func (m *Machine) Settle() (cut bool) {
	if !m.cfg.Broadcast.Stopped() || m.outcome != nil {
		return false
	}
	for member := range m.subjects {
		m.sendSeen(&m.subjects[member]) // which waits for commits and approval certificates, not statements
	}
	for again := true; again; {
		again = false
		for member := range m.subjects {
			for about := &m.subjects[member]; about.due; again = true {
				about.due = false
				m.sendSure(about)
				m.agree(about)
			}
		}
		again = m.voteAgainstMissing() || again
	}
	return m.conclude()
}

// Rule C4: the cut takes in all that any STOP that counts had committed. A batch that
// anyone could read has n−f shares, so one of those members had committed it.
func (m *Machine) conclude() bool {
	var counted []*Report
	for member := range m.subjects {
		switch about := &m.subjects[member]; {
		case about.ended == No:
		case about.ended == Yes && about.accepted != nil:
			counted = append(counted, about.accepted)
		default:
			return false
		}
	}
	cut := make([]uint64, m.cfg.Members)
	for _, report := range counted {
		for sender, count := range report.Committed {
			cut[sender] = max(cut[sender], count)
		}
	}
	m.outcome = &Outcome{mostNamed(counted), cut}
	m.output.Records = []protocol.Record{{Key: []byte(outcomeKey), Value: Report{m.outcome.Successor, cut}.append(nil)}}
	m.cfg.Broadcast.Cut(cut)
	return true
}

// mostNamed gives ties to the lowest ID.
func mostNamed(reports []*Report) (winner keys.GroupID) {
	named := map[keys.GroupID]int{}
	for _, report := range reports {
		id := report.Successor
		named[id]++
		if named[id] > named[winner] || named[id] == named[winner] && bytes.Compare(id[:], winner[:]) < 0 {
			winner = id
		}
	}
	return winner
}

// Outcome returns nil until it is agreed.
func (m *Machine) Outcome() *Outcome { return m.outcome }

// HasOutput reports whether a Flush would give anything to store.
func (m *Machine) HasOutput() bool { return len(m.output.Statements)+len(m.output.Records) > 0 }

// Flush ends a turn.
func (m *Machine) Flush() Turn {
	turn := m.output
	m.output = Turn{}
	return turn
}

// Awaited returns the members whose STOP has not been heard.
func (m *Machine) Awaited() (members []int) {
	for member := range m.subjects {
		if m.subjects[member].stop == nil && m.outcome == nil {
			members = append(members, member)
		}
	}
	return members
}
