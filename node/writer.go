package node

import (
	"fmt"
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/streams"
)

// A write is what some turns of the loop changed, and who is waiting for it.
type write struct {
	store.Write
	requests []*request     // sealed in this write, in order
	horizon  *store.Horizon // if set, tidy up afterwards

	unwrittenBytes, unwrittenFrames int
	overdue                         bool

	synced chan struct{} // closed once the write is durable
	done   chan struct{} // closed once the writer is free again
}

func newWrite() *write {
	return &write{
		Write:  store.Write{Cursors: map[int]streams.Cursor{}},
		synced: make(chan struct{}),
		done:   make(chan struct{}),
	}
}

func (w *write) full() bool {
	return w.unwrittenBytes >= maxUnwrittenBytes || w.unwrittenFrames >= maxUnwrittenFrames
}

// due reports whether to write even though nothing is waiting to be sent or shown.
func (w *write) due() bool { return w.overdue || w.full() || w.horizon != nil }

// finished never fires for a nil write.
func (w *write) finished() <-chan struct{} {
	if w == nil {
		return nil
	}
	return w.done
}

func (n *Node) runWriter() error {
	defer n.retireIfForked()
	for {
		select {
		case w := <-n.loop.writes:
			if err := n.perform(w); err != nil {
				return err
			}
			close(w.done)
		case <-n.ctx.Done():
			return nil
		}
	}
}

// perform is the only way out for anything the loop has decided. Commit lets the
// streams and readers see frames and deliveries, after its sync; the rest follows here.
func (n *Node) perform(w *write) error {
	if err := n.store.Err(); err != nil {
		return err // before the write, so its requests are known not to be sent
	}
	seq, began := n.store.Summary().Published, time.Now()
	if len(w.Records) > 0 { // any other change comes with one
		if err := n.store.Commit(w.Write); err != nil {
			for _, r := range w.requests {
				r.finish(0, fmt.Errorf("%w: %w", ErrUnknownOutcome, storeFailure(err)))
			}
			return err
		}
		n.metrics.onWrite(&w.Write, began)
	}
	close(w.synced)
	for _, r := range w.requests {
		r.finish(seq+1, nil)
		seq += uint64(r.count)
	}
	for member, cursor := range w.Cursors {
		n.mesh.Stored(member, cursor.Position)
	}
	if w.horizon != nil {
		return n.store.Tidy(*w.horizon)
	}
	return nil
}

// horizonIfDue returns how far all members have come, if there may be anything to
// remove behind that.
func (l *loop) horizonIfDue() *store.Horizon {
	pruning := l.store.Excess() > 0
	if !pruning && time.Since(l.lastTrim) < trimEvery {
		return l.next.horizon
	}
	l.lastTrim = time.Now()
	floor, end, _ := l.store.LogBounds()
	h := &store.Horizon{Passed: end, Acked: make([]uint64, len(l.intakes))}
	for member := range l.intakes {
		if member != l.self {
			h.Passed = min(h.Passed, l.mesh.Link(member).Passed)
		}
	}
	if !pruning && h.Passed <= floor {
		return nil
	}
	for sender := range h.Acked {
		h.Acked[sender] = math.MaxUint64
		for voter := range l.intakes {
			h.Acked[sender] = min(h.Acked[sender], l.machine.Acked(voter, sender))
		}
	}
	return h
}
