// Package agreement has the epoch-change agreement, which ends an epoch. The members agree on the successor
// and on the cut, which is each sender's last slot that counts. Like package protocol, whose machine runs
// beside this one, it has no I/O, clock or cryptography of its own.
//
// Members exchange statements. A member that holds an approval certificate for a successor sends STOP, with
// the number of slots that it has committed of each sender. Each STOP is reliably broadcast with SEEN and
// SURE. Then one binary agreement for each member, with VAL, AUX, CONF, COIN and DONE, decides whether that
// member's STOP counts. The STOPs that count determine the cut.
//
// The rules are in these files, numbered as in the manual's page on epochs:
//
//	machine.go  C1 stop, C4 cut
//	spread.go   C2, which is Bracha's broadcast of each STOP
//	agree.go    C3, the binary agreement of Mostéfaoui, Moumen and Raynal, with
//	            MacBrough's CONF step
//
// Together they are the asynchronous common subset of Ben-Or, Kelmer and Rabin. Every rule looks at all
// statements received so far, whatever their order. So a member stores only its own statements, and after a
// restart it receives the others' again.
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

// outcomeKey is the key of the outcome's record. It is stored among the records of package protocol, which
// never uses this key.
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

	// What earlier turns have stored: Said holds our own statements in order, and Load returns a record or
	// nil.
	Said [][]byte
	Load func(key []byte) ([]byte, error)
}

// An Outcome is how the epoch ends, which is the same for all correct members.
type Outcome struct {
	Successor keys.GroupID
	Cut       []uint64 // each sender's last slot that counts
}

// A Turn is everything that the machine has produced between two calls of Flush. It must go to disk in the same
// write as the turn of the protocol.Machine, before any of it is sent. The reason is that a STOP promises that
// all our later ACKs carry no decryption share. If only the STOP were on disk, the protocol.Machine could break
// that promise after a crash.
type Turn struct {
	Statements [][]byte
	Records    []protocol.Record
	Cheats     []int // members whose share of a coin failed its proof
}

// A Machine is one member's state in the agreement. It is not safe for concurrent use.
type Machine struct {
	cfg Config

	fPlusOne    int // includes a correct member
	twoFPlusOne int // includes f+1 correct members
	echoQuorum  int // any two sets of this size share a correct member
	quorum      int // n−f, the most members that we can wait for

	approvalCerts []keys.GroupID
	subjects      []subject // by member
	outcome       *Outcome
	output        Turn
}

// A subject holds all statements about one member's STOP.
type subject struct {
	member int
	spread
	binaryAgreement
	due bool // a rule may now apply
}

// New restores a machine from its stored turns, or returns a fresh machine if there are none.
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

// Hold tells the machine that an approval certificate for a successor is on our disk. After a restart, call
// Hold again for each certificate.
//
// Rule C1: at the first certificate we stop the broadcast, and send STOP with the number of slots that we
// have committed of each sender.
func (m *Machine) Hold(successor keys.GroupID) {
	if !slices.Contains(m.approvalCerts, successor) {
		m.approvalCerts = append(m.approvalCerts, successor)
	}
	if !m.cfg.Broadcast.Stopped() {
		m.emit(Statement{Word: Stop, Subject: m.cfg.Self, Report: Report{successor, m.cfg.Broadcast.Stop()}})
	}
}

// Hear takes a statement that Decode has returned. If a member sends several statements with the same word,
// subject and round, only the first counts. The exception is VAL, which a member may send for both values.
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

// Settle applies the rules until no rule has anything left to do. Call it after the Settle of the
// protocol.Machine. It returns true if the cut has just been agreed, and the caller must then settle the
// protocol.Machine again.
func (m *Machine) Settle() (cut bool) {
	if !m.cfg.Broadcast.Stopped() || m.outcome != nil {
		return false
	}
	for member := range m.subjects {
		// Try SEEN even if the subject is not due. SEEN also waits for committed slots and for approval
		// certificates, and their arrival does not set the field due.
		m.sendSeen(&m.subjects[member])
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

// conclude applies rule C4, once all binary agreements have ended. For each sender, the cut is the highest slot
// in any STOP that counts. The cut includes every batch that anyone could read. At least n−f STOPs count, and n−f
// members have given their decryption shares for such a batch, so some correct member is in both sets. That
// member committed the batch before it stopped, so its STOP covers the batch.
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

// mostNamed returns the successor that the most reports name. In a tie, the lowest ID wins.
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

// Outcome returns how the epoch ends, or nil until that is agreed.
func (m *Machine) Outcome() *Outcome { return m.outcome }

// HasOutput reports whether a Flush would give anything to store.
func (m *Machine) HasOutput() bool { return len(m.output.Statements)+len(m.output.Records) > 0 }

// Flush ends the present turn and returns it.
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
