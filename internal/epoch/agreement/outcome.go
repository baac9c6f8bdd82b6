package agreement

import (
	"bytes"
	"errors"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// outcomeKey is the key of the outcome's record. Like all keys of this package, it is stored among those of
// package protocol, which never uses it.
const outcomeKey = "o"

// An Outcome is how the epoch ends, which is the same for all correct members.
type Outcome struct {
	Successor keys.GroupID
	Cut       []uint64 // each sender's last slot that counts
}

// An ending is what a member knows of the end of its epoch, whichever order the epoch has.
type ending struct {
	approvalCerts []keys.GroupID // the successors for which we hold one, in the order in which we got them
	outcome       *Outcome
	unsaved       bool // the outcome has not been flushed
}

// Hold notes that an approval certificate for a successor is on our disk. After a restart, call Hold again for
// each certificate.
func (e *ending) Hold(successor keys.GroupID) {
	if !slices.Contains(e.approvalCerts, successor) {
		e.approvalCerts = append(e.approvalCerts, successor)
	}
}

// Outcome returns how the epoch ends, or nil until the agreement on that has ended.
func (e *ending) Outcome() *Outcome { return e.outcome }

func (e *ending) end(successor keys.GroupID, cut []uint64) {
	e.outcome, e.unsaved = &Outcome{successor, cut}, true
}

func (e *ending) flushOutcome() []protocol.Record {
	if !e.unsaved {
		return nil
	}
	e.unsaved = false
	return []protocol.Record{{Key: []byte(outcomeKey), Value: Report{e.outcome.Successor, e.outcome.Cut}.append(nil)}}
}

func (e *ending) loadOutcome(cfg Config) error {
	value, err := cfg.Load([]byte(outcomeKey))
	if err != nil || value == nil {
		return err
	}
	r := codec.NewReader(value)
	stored := readReport(r, cfg.Members)
	if r.Finish() != nil {
		return errors.New("the stored outcome of the epoch is damaged")
	}
	e.outcome = &Outcome{stored.Successor, stored.Committed}
	return nil
}

// highest returns, for each sender, the highest number in any of the reports.
func highest(reports []*Report) []uint64 {
	counts := make([]uint64, len(reports[0].Committed))
	for _, report := range reports {
		for sender, count := range report.Committed {
			counts[sender] = max(counts[sender], count)
		}
	}
	return counts
}

// mostNamed returns the successor that the most reports name. In a tie, the lowest ID wins. It returns zero if no
// report names a successor.
func mostNamed(reports []*Report) (winner keys.GroupID) {
	named := map[keys.GroupID]int{}
	for _, report := range reports {
		id := report.Successor
		if id == (keys.GroupID{}) {
			continue
		}
		named[id]++
		if named[id] > named[winner] || named[id] == named[winner] && bytes.Compare(id[:], winner[:]) < 0 {
			winner = id
		}
	}
	return winner
}
