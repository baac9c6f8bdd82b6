package store

import (
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

// A LowWaterMark is the point that every member has reached. No member will ask again for anything below it.
type LowWaterMark struct {
	Passed uint64   // the position up to which all peers have our log on disk
	Acked  []uint64 // for each sender, the slot up to which all members have ACKed
}

// Tidy removes our log frames below the low-water mark. It also prunes history below the mark, as far as the
// history is over Options.Retain.
//
// A deleted or copied epoch counts as wholly below the mark. A kept epoch is not pruned, and neither is any
// epoch before it. The newest message is spared, and so are the messages that a [Follower] has not read yet.
//
// Tidy writes nothing if there is nothing to remove. It does a bounded amount of work, and leaves the rest
// for the next call.
func (e *Epoch) Tidy(h LowWaterMark) error {
	if err := e.beginWrite(); err != nil {
		return err
	}
	s := e.store
	defer s.endWrite()
	var next Summary
	var b *pebble.Batch
	before := s.Summary()
	err := s.retrier.retry(func() error {
		next, b = s.draft(), s.db.NewBatch()
		if err := e.trimLog(b, &next, h.Passed); err != nil {
			return err
		}
		return e.prune(b, &next, h.Acked)
	})
	pruned := next.HistoryBytes < before.HistoryBytes
	if err != nil || next.LogFloor == before.LogFloor && !pruned {
		return err
	}
	// Show readers the new bounds before deleting the records. A reader that misses a record then finds it
	// outside the bounds, and does not report damage.
	s.reveal(next, nil)
	if err := s.commit(b, next); err != nil {
		return err
	}
	if pruned {
		return s.sweep(next.sweepTo)
	}
	return nil
}

// Excess returns by how many bytes the history is over Options.Retain. A small excess counts as zero, so that
// pruning happens in steps and not at every delivery. The result is also zero whenever nothing can be pruned:
// in an epoch that has ended, during the copying, and when only the newest message's batch is left.
func (e *Epoch) Excess() int64 {
	summary := e.store.Summary()
	if summary.Copying || summary.Epoch != e.number() || summary.batches == e.store.newestOnly.Load() && summary.batches > 0 {
		return 0
	}
	return e.store.excess()
}

func (s *Store) excess() int64 {
	excess := int64(s.Summary().HistoryBytes) - s.opts.Retain
	if s.opts.Retain == 0 || excess <= s.opts.Retain/32 {
		return 0
	}
	return excess
}

func (s *Summary) oldestKey() []byte { return historyKey(s.Oldest-1, s.prunedBatches+1, 0) }

// NextToPrune returns the slot of the oldest batch in the history, and the position in our log up to which
// every peer must have stored our log before that batch can be pruned. Both are zero if the batch belongs to
// another epoch.
func (e *Epoch) NextToPrune() (slot protocol.Slot, passed uint64, err error) {
	s := e.store
	summary := s.Summary()
	err = s.retrier.retry(func() error {
		return s.scan(summary.oldestKey(), func(key []byte, r *codec.Reader) bool {
			if oldest := decodeBatch(key, r, s.Membership()); oldest.Epoch == e.number() {
				slot, passed = oldest.Slot, oldest.logEnd
			}
			return false
		})
	})
	return slot, passed, err
}

// A span is the range of one author's batches in one epoch that a single call of prune removes.
type span struct{ first, last Batch }

type spanKey struct {
	epoch  uint64
	author int
}

// A pruning is one step of pruning. It takes the oldest batches of history, one after another.
type pruning struct {
	next  *Summary
	from  []byte // the key of the first batch
	spans map[spanKey]*span
}

func newPruning(next *Summary) *pruning {
	return &pruning{next: next, from: next.oldestKey(), spans: map[spanKey]*span{}}
}

func (p *pruning) add(b Batch) {
	whose := spanKey{b.Epoch, b.Author}
	if p.spans[whose] == nil {
		p.spans[whose] = &span{first: b}
	}
	p.spans[whose].last = b
	p.next.Oldest, p.next.prunedBatches, p.next.sweepTo = b.lastIndex()+1, b.ordinal, max(p.next.sweepTo, b.segment)
	p.next.HistoryBytes -= b.retainedBytes()
}

func (p *pruning) remove(pending *pebble.Batch) {
	removeRange(pending, p.from, p.next.oldestKey())
	for _, span := range p.spans {
		span.remove(pending)
	}
}

func (e *Epoch) prune(pending *pebble.Batch, next *Summary, acked []uint64) error {
	if e.Excess() == 0 {
		return nil
	}
	step, count := newPruning(next), 0
	firstSpared, allowance := e.store.followers.spared(time.Now(), next)
	retain := uint64(e.store.opts.Retain)
	err := e.store.scan(step.from, func(key []byte, r *codec.Reader) bool {
		b := decodeBatch(key, r, next.membership)
		// Spare the newest message and those that followers need, but only while the history is at most
		// allowance bytes over retain. Pruning goes in order, so a spared message also keeps all batches after
		// it. Without the limit, a faulty sender could fill the disk with garbage batches, which hold no newer
		// message.
		if b.Messages > 0 && b.lastIndex() >= firstSpared && next.HistoryBytes <= retain+allowance {
			if b.lastIndex() == next.Delivered {
				e.store.newestOnly.Store(next.batches)
			}
			return false
		}
		if !e.mayPrune(&b, acked, next.LogFloor) {
			return false
		}
		if b.Epoch == e.number() {
			next.Senders[b.Slot.Sender].pruned = b.Slot.Number
		}
		step.add(b)
		count++
		return count < tidyLimit && next.HistoryBytes > retain
	})
	if err != nil || count == 0 {
		return err
	}
	step.remove(pending)
	return nil
}

func (e *Epoch) mayPrune(b *Batch, acked []uint64, logFloor uint64) bool {
	if b.Epoch != e.number() {
		// Prune an earlier epoch only if neither it nor any epoch after it is still kept. An epoch may be kept
		// because a newcomer is still copying history, and that newcomer needs the epochs before it too.
		kept := e.store.Kept()
		return len(kept) == 0 || kept[len(kept)-1] < b.Epoch
	}
	// All members must have ACKed the batch, and our log must be trimmed past the batch too. The ACKs alone are
	// not enough. A member that got a batch of ours by repair has ACKed it, but may not have read that far in
	// our log. To send it that part of the log, we still need the ciphertext.
	return b.Slot.Number <= acked[b.Slot.Sender] && b.logEnd <= logFloor
}

func (s *span) remove(pending *pebble.Batch) {
	epoch, author := scope(s.first.Epoch), s.first.Author
	after := protocol.Slot{Sender: s.last.Slot.Sender, Number: s.last.Slot.Number + 1}
	removeRange(pending, epoch.ciphertextKey(s.first.Slot), epoch.ciphertextKey(after))
	if s.last.lastSeq() >= s.first.FirstSeq { // a span of only garbage has no author records
		removeRange(pending, authorKey(author, s.first.FirstSeq), authorKey(author, s.last.lastSeq()+1))
	}
}
