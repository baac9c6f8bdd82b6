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

// A Sealer owns the publish queue. It gives each call its seqs, and then either adds the call to
// the queue or seals it at once, behind all that the queue holds. Either way it returns an event,
// and the call is accepted by the write that follows that event.
//
// A Sealer may run on another goroutine than its core, from [Started] until [Effects.Stopped].
// The core must get its events in order, except that [Enqueued] may overtake a [Sealed] that
// accepts nothing.
type Sealer struct {
	cfg         Config
	inFlight    *pace.InFlight
	spoolPolicy *spoolPolicy

	queue   []*Call // a copy of the store's queue, as it will be once our events are written
	queued  Load    // of those
	lastSeq uint64
}

// NewSealer is called once, straight after [New]. It returns nil if the epoch had begun to
// close by then, in which case the core does not wait for [SealingEnded].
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

// InFlight says how soon our next batch should follow the last. A driver may ignore that.
func (c *Core) InFlight() *pace.InFlight { return c.inFlight }

// HasRoom reports whether the window has room for a batch, which Seal needs.
func (s *Sealer) HasRoom() bool { return s.inFlight.UnderWay() < s.cfg.Window }

// Queued measures the publish queue.
func (s *Sealer) Queued() Load { return s.queued }

func (s *Sealer) push(entry store.Queued) {
	c := callOf(entry)
	s.queue, s.queued = append(s.queue, c), s.queued.Plus(c.Load)
}

// take gives seqs to as many new calls as fit, adds those to p, and returns their keys.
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

// Enqueue makes one entry of as many calls as the queue has room for, and returns false if that
// is none. The queue takes no more than a usual batch, nor more than the group delivers in a short time.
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

// Seal encrypts our next batch, and returns false if there is nothing to put in it. The batch
// takes from the queue first, and takes new calls only once the queue is empty.
//
// Every sealing draws a fresh seed. If the messages of a void batch were sealed with their old
// seed, the shares for the new batch would open the void one too.
func (s *Sealer) Seal(now time.Time, source Source) (e Sealed, ok bool) {
	var p packer
	fits := func(c *Call) bool {
		// Messages that were accepted under protocol version 1 have no time, so they share no batch with later ones.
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

// onSealed stores the batch even if the epoch has begun to close meanwhile. Such a batch gets no
// INIT, so it is void, and its messages return to the queue when the epoch ends.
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
