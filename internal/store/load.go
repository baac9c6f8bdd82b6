package store

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// firstMembership returns the membership history with which a new store begins.
func firstMembership(opts Options) (*membership.History, error) {
	c := opts.Outcome
	switch {
	case c == nil && opts.Group.Epoch() == 0:
		return membership.New(opts.Group), nil
	case c == nil:
		return nil, fmt.Errorf("%w in %s, and none can begin in epoch %d without the outcome of the one before", ErrMissing, opts.Dir, opts.Group.Epoch())
	case c.Epochs[0].ID != opts.Group.FirstID():
		return nil, errors.New("the outcome with which the store is to begin is another group's")
	case !c.Lists(c.Latest(), opts.Member):
		return nil, fmt.Errorf("the store is to begin in epoch %d, of which %s is not a member", c.Latest(), opts.Member)
	}
	return c, nil
}

// checkUnwritten comes before a new store's first write. An earlier attempt that crashed may have made that
// write already. But if the database has had any later write, this is an existing store that has lost its label.
func (s *Store) checkUnwritten() error {
	var writes uint64
	_, err := s.get(summaryKey(), func(r *codec.Reader) {
		r.Bytes(len(wire.Hash{}))
		writes = r.Uvarint()
		r.Rest()
	})
	if err != nil {
		return err
	}
	if writes > 0 {
		return damaged(labelFile + " is missing")
	}
	return s.checkSyncRecord()
}

// create makes the first write.
func (s *Store) create(c *membership.History) error {
	if err := s.checkUnwritten(); err != nil {
		return err
	}
	before := c.Before(c.Latest())
	first := Summary{Since: c.Latest(), Oldest: before + 1, Delivered: before, Copying: before > 0, uncopied: c.Seqs()}
	first.enterEpoch(c)
	if author, known := c.Author(s.opts.Member); known {
		first.Published, first.Own = first.uncopied[author], first.uncopied[author]
	}
	b := s.db.NewBatch()
	put(b, membershipKey(), c.Append(nil))
	if first.Since > 0 {
		put(b, uncopiedKey(), appendNumbers(nil, first.uncopied...))
	}
	if err := s.commit(b, first); err != nil {
		return err
	}
	s.summary = first
	// The label is written last, so a store that has a label is complete.
	return s.writeLabel()
}

// load reads the summary of an existing store, whose label has the given version. Unless the store is
// read-only, load also migrates it to the current format.
func (s *Store) load(version int64) error {
	var c *membership.History
	migrated, err := s.get(membershipKey(), func(r *codec.Reader) { c = membership.Read(r) })
	if err != nil {
		return err
	}
	if migrated {
		err = s.loadSummary(c)
	} else {
		err = s.loadFormat1()
	}
	if err != nil {
		return err
	}
	if err := s.checkSyncRecord(); err != nil || s.opts.ReadOnly {
		return err
	}
	// Update the label before migrating. Older releases then refuse the store, and cannot write to it between
	// two steps of the migration.
	if version < labelFormat.Version {
		if err := s.writeLabel(); err != nil {
			return err
		}
	}
	if !migrated {
		return s.migrate()
	}
	return s.migrateVoidBatches()
}

func (s *Store) loadSummary(c *membership.History) error {
	s.summary.enterEpoch(c)
	if err := s.require(summaryKey(), "summary", s.summary.decode); err != nil {
		return err
	}
	applied, err := s.recoverUnsynced()
	if applied && err == nil {
		err = s.require(summaryKey(), "summary", s.summary.decode)
	}
	if err != nil {
		return err
	}
	authors := len(c.Until(s.summary.Since).Roster)
	if s.summary.Since == 0 {
		s.summary.uncopied = make([]uint64, authors)
		return nil
	}
	return s.require(uncopiedKey(), "record of the copying", func(r *codec.Reader) {
		s.summary.uncopied = decodeNumbers(r, authors)
		s.summary.Abandoned = r.More() && r.Bool()
	})
}

func (s *Store) require(key []byte, what string, decode func(*codec.Reader)) error {
	found, err := s.get(key, decode)
	if err == nil && !found {
		return damaged("its " + what + " is missing")
	}
	return err
}

// loadEpochs loads the latest epoch and the kept ones. It reads nothing about deleted epochs, so opening does
// not get slower as they accumulate.
func (s *Store) loadEpochs() error {
	if latest := s.newEpoch(&s.summary, s.summary.Epoch); latest != nil {
		s.epochs[latest.number()] = latest
	}
	err := s.scan(keptKey(0), func(key []byte, r *codec.Reader) bool {
		e := s.newEpoch(&s.summary, numberIn(key, 0))
		if e == nil || e.number() == s.summary.Epoch {
			r.Require(false)
			return false
		}
		e.final, s.epochs[e.number()] = decodeKept(r, e.members), e
		return true
	})
	if err != nil {
		return err
	}
	for _, e := range s.epochs {
		if err := e.loadStatements(); err != nil {
			return err
		}
	}
	return nil
}
