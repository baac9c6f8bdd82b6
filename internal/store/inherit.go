package store

import (
	"cmp"
	"errors"
	"slices"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// A member that rejoins, or is added again, gets a new store, and continues from the last of its seqs that
// the group delivered. If the member still has its former store, that store knows two things that the group
// does not: the idempotency keys, and which later messages the member had accepted. lostKey is the key of the
// record that holds the seqs of those messages.

func lostKey() []byte { return []byte{'X'} }

// Seqs is a range of our seqs, including both ends. The zero value is empty.
type Seqs struct{ First, Last uint64 }

// Has reports whether seq is in the range.
func (r Seqs) Has(seq uint64) bool { return seq > 0 && r.First <= seq && seq <= r.Last }

// Lost returns the seqs of the messages that a former store accepted but the group never delivered. This
// store gives the same seqs to new messages.
func (s *Store) Lost() (lost Seqs, err error) {
	if s.Summary().Since > 0 {
		_, err = s.get(lostKey(), func(r *codec.Reader) { lost = Seqs{r.Uvarint(), r.Uvarint()} })
	}
	return lost, err
}

// Inherit copies the idempotency keys and lost seqs from the former stores in dirs, in one write. It does not
// change the former stores. It is meant for a new store that has published nothing yet, and is safe to
// repeat.
//
// A former store that cannot be read is logged and skipped, because damage may be the very reason for
// rejoining.
func (s *Store) Inherit(dirs []string) error {
	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	if len(s.idempotency.order) > 0 {
		return nil
	}
	next := s.draft()
	lost, keys := Seqs{First: next.Published + 1}, map[Hash]Accepted{}
	for _, dir := range dirs {
		published, err := s.readFormer(dir, keys)
		if osfile.IsTransient(err) {
			return err
		} else if err != nil && !errors.Is(err, ErrMissing) {
			log.Errorw("the idempotency keys in a former store cannot be read, so a repeat of one will be sent again", "folder", dir, "err", err.Error())
		}
		lost.Last = max(lost.Last, published)
	}
	if len(keys) == 0 && lost.Last < lost.First {
		return nil
	}
	b, records := s.db.NewBatch(), newestKeys(keys)
	for _, record := range records {
		put(b, idempotencyKey(record.Seq), record.encode())
	}
	if lost.Last >= lost.First {
		put(b, lostKey(), appendNumbers(nil, lost.First, lost.Last))
	}
	if err := s.commit(b, next); err != nil {
		return err
	}
	s.idempotency.reveal(records)
	s.reveal(next, nil)
	return nil
}

// readFormer reads the former store in dir. It adds to keys the idempotency keys whose messages the group
// delivered, and returns the last seq that the former store gave out.
func (s *Store) readFormer(dir string, keys map[Hash]Accepted) (published uint64, err error) {
	opts := Options{Dir: dir, FS: s.opts.FS, Group: s.opts.Group, Member: s.opts.Member, Stop: s.opts.Stop}
	retired := checkRetired(opts) != nil
	opts.ReadOnly = true
	former, err := Open(opts)
	if err != nil {
		return 0, err
	}
	defer former.Close()
	then, now := former.Summary(), s.Summary()
	if err := former.loadIdempotency(); err != nil {
		return then.Published, err
	}
	// Find the last seq that certainly belongs to a message of the former store. Until that store's last epoch
	// ended, no other store gave out our seqs, so take the last seq that the group had delivered by then. A
	// later seq may have gone to another message. But if the former store is retired, another copy of it may
	// have been giving out the same seqs. In that case take only the seqs that the former store itself
	// delivered.
	last, ended := then.Own, now.membership.Until(min(then.Epoch+1, now.Epoch))
	if author, known := ended.Author(s.opts.Member); known && !retired {
		last = ended.Seqs()[author]
	}
	for key, accepted := range former.idempotency.accepted {
		if accepted.Seq <= min(last, now.Published) && accepted.Seq > keys[key].Seq {
			keys[key] = accepted
		}
	}
	return then.Published, nil
}

// newestKeys returns the newest keys, at most as many as a store remembers, sorted oldest first.
func newestKeys(keys map[Hash]Accepted) (records []Keyed) {
	for key, accepted := range keys {
		records = append(records, Keyed{key, accepted})
	}
	slices.SortFunc(records, func(a, b Keyed) int { return cmp.Compare(a.Seq, b.Seq) })
	return records[max(len(records)-keptKeys, 0):]
}
