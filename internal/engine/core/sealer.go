package core

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Sealer turns publish calls into batches, and manages the publish queue. It gives each call its seqs. Then
// it either adds the call to the queue, or seals it into a batch straight away, after everything in the
// queue. Either way it returns an event for the core. The call counts as accepted once the write that follows
// that event is on disk.
//
// A Sealer may run on a different goroutine from its core, from [Started] until [Effects.Stopped]. The core
// must get the Sealer's events in order, with one exception: an [Enqueued] may overtake a [Sealed] whose
// batch came entirely from the queue.
type Sealer struct {
	cfg         Config
	inFlight    *pace.InFlight
	spoolPolicy *spoolPolicy

	queue   []*Call // the store's publish queue, as it will be once our events are written
	queued  Load    // the total of queue
	lastSeq uint64
}

// NewSealer must be called once, straight after [New]. It returns nil if the epoch had already begun to
// close, and the core then does not wait for [SealingEnded].
func (c *Core) NewSealer() (*Sealer, error) {
	if !c.sealing {
		return nil, nil
	}
	entries, published, err := c.cfg.Store.Queue()
	s := &Sealer{cfg: c.cfg, inFlight: c.inFlight, spoolPolicy: c.spoolPolicy, lastSeq: published}
	for _, entry := range entries {
		s.push(entry)
	}
	return s, err
}

// InFlight returns the tracker of our batches in flight, whose pacer says how soon to seal the next one. A
// driver may ignore that advice.
func (c *Core) InFlight() *pace.InFlight { return c.inFlight }

// HasRoom reports whether our window has room for another batch. Call Seal only if HasRoom is true.
func (s *Sealer) HasRoom() bool { return s.inFlight.UnderWay() < s.cfg.Window }

// Queued returns the size of the publish queue.
func (s *Sealer) Queued() Load { return s.queued }

func (s *Sealer) push(entry store.Queued) {
	c := callOf(entry)
	s.queue, s.queued = append(s.queue, c), s.queued.Plus(c.Load)
}

// take takes new calls from source for as long as they fit, gives them their seqs and adds them to p. It
// returns the idempotency keys of those calls.
func (s *Sealer) take(now time.Time, source Source, p *packer, fits func(*Call) bool) (keyed []store.Keyed) {
	source(func(c *Call) bool {
		if s.cfg.Version.HasHeader() {
			c.time = now
		}
		if !fits(c) {
			return false
		}
		c.First = s.lastSeq + 1
		s.lastSeq += uint64(c.Messages)
		if c.Keyed != nil {
			keyed = append(keyed, store.Keyed{Key: c.Keyed.Key, Accepted: store.Accepted{Content: c.Keyed.Content, Seq: c.First}})
		}
		p.add(c)
		return true
	})
	return keyed
}

// Enqueue makes one entry of the publish queue from as many calls as the queue has room for. It returns false
// if no call fits. The queue holds at most one batch of BatchBytes, and at most what the group can deliver in
// a short time (see [pace.InFlight.QueueLimit]).
func (s *Sealer) Enqueue(now time.Time, source Source) (e Enqueued, ok bool) {
	var p packer
	limit := s.inFlight.QueueLimit(now)
	e.Keyed = s.take(now, source, &p, func(c *Call) bool {
		total := s.queued.Plus(p.Load).Plus(c.Load)
		return total.Encoded <= limit && fitsBatch(total, BatchBytes)
	})
	if len(p.calls) == 0 {
		return e, false
	}
	e.Entry = store.Queued{Seqs: p.seqs(), Plaintext: p.pack(store.QueueVersion, 0, 0)}
	e.Calls = len(p.calls)
	s.push(e.Entry)
	s.inFlight.OnEnqueued(now)
	return e, true
}

func fitsBatch(l Load, bytes int) bool { return l.Bytes <= bytes && l.Messages <= batch.MaxMessages }

// Seal encrypts our next batch, and returns false if there are no messages for it. It fills the batch from
// the publish queue first, and takes new calls only once the queue is empty.
//
// Every batch is sealed with a fresh random seed. That matters for the messages of a void batch, which is one
// that its epoch ended without delivering. If they were sealed again with their old seed, the decryption
// shares for the new batch would also open the void one.
func (s *Sealer) Seal(now time.Time, source Source) (e Sealed, ok bool) {
	var p packer
	fits := func(c *Call) bool {
		// Messages that were accepted under protocol version 1 have no time, so they cannot share a batch
		// with messages that have one.
		return len(p.calls) == 0 || fitsBatch(p.Plus(c.Load), s.cfg.BatchBytes) && c.time.IsZero() == p.calls[0].time.IsZero()
	}
	for _, c := range s.queue {
		if !fits(c) {
			break
		}
		p.add(c)
		e.Batch.Dequeued = append(e.Batch.Dequeued, c.First)
	}
	s.queue, s.queued = slices.Delete(s.queue, 0, len(p.calls)), s.queued.Minus(p.Load)
	if len(s.queue) == 0 {
		e.Keyed = s.take(now, source, &p, fits)
	}
	if len(p.calls) == 0 {
		return e, false
	}
	e.Batch.Seqs, e.Batch.Slot = p.seqs(), s.inFlight.AddBatch(now, p.Encoded)
	buffer := p.pack(s.cfg.Version, keys.SealPrefix, keys.SealOverhead-keys.SealPrefix)
	e.Ciphertext, e.Batch.Key = s.cfg.Keys.SealWithKey(e.Batch.Slot, buffer)
	if s.spoolPolicy.shouldSpool(e.Ciphertext) {
		e.Spool = &store.Spooled{Slot: protocol.Slot{Sender: s.cfg.Self, Number: e.Batch.Slot}, Ciphertext: e.Ciphertext}
	}
	return e, true
}

func (c *Core) onEnqueued(e Enqueued) {
	c.next.queuedCalls += e.Calls
	c.next.Queued, c.next.Keyed = append(c.next.Queued, e.Entry), append(c.next.Keyed, e.Keyed...)
}

// onSealed adds our new batch to the next write, even if the epoch has begun to close since it was sealed.
// Such a batch gets no INIT and is never delivered. Its messages return to the publish queue when the epoch
// ends.
func (c *Core) onSealed(e Sealed) error {
	slot := protocol.Slot{Sender: c.cfg.Self, Number: e.Batch.Slot}
	if !c.machine.Stopped() {
		if err := c.machine.Propose(slot, e.Ciphertext.Digest); err != nil {
			return err
		}
	}
	if e.Spool != nil {
		c.next.Spooled = append(c.next.Spooled, e.Spool)
	}
	c.hold(slot, e.Ciphertext, e.Spool)
	c.next.Sealed, c.next.Keyed = append(c.next.Sealed, e.Batch), append(c.next.Keyed, e.Keyed...)
	return nil
}
