package store

import (
	"bytes"
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/protocol"
)

// A replica's history is divided into pages. A page's record holds the statement that came with its messages,
// and its key is the index of the last of them. Pruning takes whole pages, because a statement is of no use
// without all its messages.

func pageKey(lastIndex uint64) []byte { return withNumber([]byte{'p'}, lastIndex) }

// A Page is one write of a replica.
type Page struct {
	Batches   []PlainBatch // the messages that the store lacks, in order; without any, only Trust is stored
	Statement []byte
	// Trust, unless nil, replaces the replica's record of the epochs that it trusts. The store does not parse it.
	Trust []byte
}

// A PlainBatch is a run of one sender's messages, in the grammar of [ReplicaVersion].
type PlainBatch struct {
	Sender    membership.Person
	FirstSeq  uint64
	Plaintext []byte
}

// A StoredPage is the record of a page.
type StoredPage struct {
	First, Last uint64 // the indexes of the messages that it added
	Statement   []byte
	bytes       uint64 // what it and its batches count for against Options.Retain
}

func (p *StoredPage) encode() []byte {
	return append(appendNumbers(nil, p.First, p.bytes), p.Statement...)
}

func decodePage(key []byte, r *codec.Reader) StoredPage {
	return StoredPage{Last: numberIn(key, 0), First: r.Uvarint(), bytes: r.Uvarint(), Statement: bytes.Clone(r.Rest())}
}

// Append makes a page durable, all or nothing, and only then lets readers see it. It then prunes the history
// down to Options.Retain.
func (s *Store) Append(p Page) error {
	s.inserting.Lock()
	defer s.inserting.Unlock()
	if err := s.addToRoster(p.Batches); err != nil {
		return err
	}
	if err := s.appendPage(p); err != nil {
		return err
	}
	return s.prunePages()
}

// PrunePages prunes the history down to Options.Retain, as [Store.Append] does.
func (s *Store) PrunePages() error {
	s.inserting.Lock()
	defer s.inserting.Unlock()
	for {
		oldest := s.Summary().Oldest
		if err := s.prunePages(); err != nil || s.Summary().Oldest == oldest {
			return err
		}
	}
}

func (s *Store) appendPage(p Page) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	batches, contents, err := assignNextIndexes(s.draft(), p.Batches)
	if err != nil {
		return fmt.Errorf("storing a page: %w", err)
	}
	pending := s.db.NewBatch()
	appended, err := s.putCopies(pending, batches, contents)
	if err != nil {
		return s.failUnlessClosed(err)
	}
	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	next := s.draft()
	record := StoredPage{First: next.Delivered + 1, Statement: p.Statement, bytes: uint64(len(p.Statement))}
	for _, b := range batches {
		next.Delivered, next.batches, next.Senders[b.Author].Seq = b.lastIndex(), b.ordinal, b.lastSeq()
		record.bytes += b.retainedBytes()
	}
	if len(batches) > 0 {
		put(pending, pageKey(next.Delivered), record.encode())
		next.HistoryBytes += record.bytes
		next.SegmentBytes += appended
	}
	if p.Trust != nil {
		put(pending, trustKey(), p.Trust)
	}
	if err := s.commit(pending, next); err != nil {
		return err
	}
	s.followers.noteWrite(record.bytes)
	s.cacheNewest(batches)
	s.reveal(next, nil)
	return nil
}

// assignNextIndexes places batches at the end of history. Each must continue its sender's seqs.
//
// A batch's slot number is its ordinal: its position among all the store's batches, and not among its sender's.
// The database key of a batch's content has only one byte for the sender, and a roster may have more than 256
// senders. The ordinal keeps those keys distinct all the same, and in the order of pruning.
func assignNextIndexes(end Summary, plain []PlainBatch) (batches []Batch, contents []Copied, err error) {
	for _, p := range plain {
		author, _ := end.membership.Author(p.Sender.ID)
		messages, err := ReplicaVersion.Count(p.Plaintext)
		if err != nil {
			return nil, nil, err
		}
		if had := end.Senders[author].Seq; p.FirstSeq != had+1 {
			return nil, nil, fmt.Errorf("seq %d of %s does not follow its seq %d", p.FirstSeq, p.Sender.ID, had)
		}
		end.batches++
		b := Batch{
			Delivery: Delivery{Slot: protocol.Slot{Sender: author, Number: end.batches}, Messages: messages, Size: len(p.Plaintext)},
			Epoch:    end.Epoch, Author: author, FirstIndex: end.Delivered + 1, FirstSeq: p.FirstSeq, ordinal: end.batches,
		}
		end.Delivered, end.Senders[author].Seq = b.lastIndex(), b.lastSeq()
		batches, contents = append(batches, b), append(contents, Copied{Data: p.Plaintext})
	}
	return batches, contents, nil
}

// PageWith returns the page that added the message with the given index, which must have been delivered.
func (s *Store) PageWith(index uint64) (page StoredPage, err error) {
	err = s.scan(pageKey(index), func(key []byte, r *codec.Reader) bool {
		page = decodePage(key, r)
		return false
	})
	switch {
	case err != nil || page.First <= index && index <= page.Last:
		return page, err
	case index < s.Summary().Oldest:
		return StoredPage{}, prunedMessage(index)
	}
	return StoredPage{}, s.fail(damaged(fmt.Sprintf("the statement for message %d is missing", index)))
}

// prunePages is [Epoch.Tidy] for a replica, which need not wait for any member.
func (s *Store) prunePages() error {
	if s.excess() == 0 {
		return nil
	}
	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	last, left, err := s.lastPageToPrune()
	if err != nil || last == 0 {
		return err
	}
	next, pending := s.draft(), s.db.NewBatch()
	step := newPruning(&next)
	err = s.scanTo(step.from, historyKey(last+1, 0, 0), func(key []byte, r *codec.Reader) bool {
		step.add(decodeBatch(key, r, next.membership))
		return true
	})
	if err != nil {
		return err
	}
	step.remove(pending)
	removeRange(pending, pageKey(0), pageKey(last+1))
	next.HistoryBytes = left // the statements go too
	// Readers learn of it first, so that they never take pruning for damage.
	s.reveal(next, nil)
	if err := s.commit(pending, next); err != nil {
		return err
	}
	if s.copies.file != nil {
		return s.sweep(s.copies.active.number - 1) // the open segment may be empty now, but gets the next large batch
	}
	return s.sweep(next.segment)
}

// lastPageToPrune returns the last index that pruning may take, or 0, and the size of the history after it.
// It spares the newest page, and the pages that a [Follower] has yet to read.
func (s *Store) lastPageToPrune() (last, left uint64, err error) {
	summary, retain, count := s.Summary(), uint64(s.opts.Retain), 0
	firstSpared, allowance := s.followers.spared(time.Now(), &summary)
	left = summary.HistoryBytes
	err = s.scan(pageKey(summary.Oldest), func(key []byte, r *codec.Reader) bool {
		page := decodePage(key, r)
		if page.Last == summary.Delivered || page.Last >= firstSpared && left <= retain+allowance {
			return false
		}
		last, left, count = page.Last, left-page.bytes, count+1
		return left > retain && count < tidyLimit
	})
	return last, left, err
}
