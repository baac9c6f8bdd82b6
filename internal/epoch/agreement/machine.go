// Package agreement has the agreement by which the members decide on a cut, which is each sender's last slot that
// counts. A causal epoch runs it once, in a [Machine], to agree where the epoch ends and on its successor. An
// ordered epoch runs it again and again, in [Blocks], to give every batch its place. Like package protocol, whose
// machine runs beside either one, this package has no I/O, clock or cryptography of its own.
//
// Members exchange statements. Each member announces a report, which says how many slots it has committed of each
// sender. The announcement is called STOP in the closing of a causal epoch, and PROPOSE in a block. Each report is
// reliably broadcast with SEEN and SURE. Then one binary agreement for each member, with VAL, AUX, CONF, COIN and
// DONE, decides whether that member's report counts. The reports that count determine the cut.
//
// The rules are in these files, numbered as in the manual's pages on epochs and on the total order:
//
//	spread.go   C2, which is Bracha's broadcast of each report
//	agree.go    C3 and O3, the binary agreement of Mostéfaoui, Moumen and Raynal, with MacBrough's CONF step
//	subset.go   those two together, which are the asynchronous common subset of Ben-Or, Kelmer and Rabin
//	machine.go  C1 stop and C4 cut, for a causal epoch
//	blocks.go   O2 propose, O4 settle and O5 move on, for an ordered epoch
//	journal.go  O6, which keeps the statements of blocks in the logs and on disk
package agreement

import (
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Tosser gathers the shares of one coin, as [keys.Coin] does.
type Tosser interface {
	Share() keys.DecryptionShare
	Add(member int, share keys.DecryptionShare) (good bool)
	Toss() (heads, known bool)
}

// Config describes one member's [Machine] or [Blocks].
type Config struct {
	Members, Self int
	Broadcast     *protocol.Machine
	// Coin returns the coin of one round. The block is zero in the closing of a causal epoch.
	Coin func(block uint64, subject, round uint8) Tosser

	// What earlier turns have stored: Said holds the entries of Turn.Statements in order, and Load returns a
	// record or nil.
	Said [][]byte
	Load func(key []byte) ([]byte, error)
}

// A Turn is everything that has been produced between two calls of Flush. It must go to disk in the same write as
// the turn of the protocol.Machine, before any of it is sent. For example, a STOP promises that all our later ACKs
// carry no decryption share. If only the STOP were on disk, the protocol.Machine could break that promise after a
// crash.
type Turn struct {
	Statements [][]byte // only from a Machine, since the statements of blocks are frames of the log
	Records    []protocol.Record
	Cheats     []int // members whose share of a coin failed its proof
}

// A Machine is one member's state in the closing of a causal epoch. It stores only our own statements, because
// after a restart we receive the others' again. It is not safe for concurrent use.
type Machine struct {
	subset
	ending
	broadcast *protocol.Machine
}

// New restores a machine from its stored turns, or returns a fresh machine if there are none.
func New(cfg Config) (*Machine, error) {
	m := &Machine{subset: newSubset(cfg), broadcast: cfg.Broadcast}
	for i, data := range cfg.Said {
		s, err := Decode(data, cfg.Members)
		if err != nil {
			return nil, fmt.Errorf("our stored statement %d is damaged", i+1)
		}
		m.hear(cfg.Self, s)
	}
	return m, m.loadOutcome(cfg)
}

// Hold tells the machine that an approval certificate for a successor is on our disk. After a restart, call
// Hold again for each certificate.
//
// Rule C1: at the first certificate we stop the broadcast, and send STOP with the number of slots that we
// have committed of each sender.
func (m *Machine) Hold(successor keys.GroupID) {
	m.ending.Hold(successor)
	if !m.broadcast.Stopped() {
		m.emit(Statement{Word: Stop, Subject: m.self, Report: Report{successor, m.broadcast.Stop()}})
	}
}

// Hear takes a statement that Decode has returned.
func (m *Machine) Hear(from int, s Statement) { m.hear(from, s) }

// Settle applies the rules until no rule has anything left to do. Call it after the Settle of the
// protocol.Machine. It returns true if the cut has just been agreed, and the caller must then settle the
// protocol.Machine again.
func (m *Machine) Settle() (cut bool) {
	if !m.broadcast.Stopped() || m.outcome != nil {
		return false
	}
	m.run(m.vouches)
	return m.conclude()
}

func (m *Machine) vouches(report *Report) bool {
	return slices.Contains(m.approvalCerts, report.Successor) && hasCommitted(m.broadcast, report.Committed)
}

// conclude applies rule C4, once all binary agreements have ended. For each sender, the cut is the highest slot
// in any STOP that counts. The cut includes every batch that anyone could read. At least n−f STOPs count, and n−f
// members have given their decryption shares for such a batch, so some correct member is in both sets. That
// member committed the batch before it stopped, so its STOP covers the batch.
func (m *Machine) conclude() bool {
	counted := m.counted()
	if counted == nil {
		return false
	}
	cut := highest(counted)
	m.end(mostNamed(counted), cut)
	m.broadcast.Cut(cut)
	return true
}

// HasOutput reports whether a Flush would give anything to store.
func (m *Machine) HasOutput() bool { return len(m.said) > 0 || m.unsaved }

// Flush ends the present turn and returns it.
func (m *Machine) Flush() Turn {
	turn := Turn{Records: m.flushOutcome(), Cheats: m.cheats}
	for _, s := range m.said {
		turn.Statements = append(turn.Statements, s.Encode())
	}
	m.said, m.cheats = nil, nil
	return turn
}

// Awaited returns the members whose STOP has not been heard.
func (m *Machine) Awaited() []int {
	if m.outcome != nil {
		return nil
	}
	return m.unheard()
}

// hasCommitted reports whether we have committed at least that many slots of each sender.
func hasCommitted(broadcast *protocol.Machine, counts []uint64) bool {
	for sender, count := range counts {
		if count > broadcast.Progress(sender).Committed {
			return false
		}
	}
	return true
}
