package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A write is one of the core's, and who is waiting for it.
type write struct {
	*core.Write
	requests    []*request    // accepted by this write, in order
	submittedAt time.Time     // to the writer
	synced      chan struct{} // closed once the write is durable
}

// The writer is the only way out for anything that the core has decided, and the only
// goroutine that changes the store.
type writer struct {
	self     int
	store    *store.Epoch
	writes   <-chan write
	written  chan<- core.Written
	stored   func(member int, position uint64) // tells a peer how much of its log is on disk
	inFlight *pace.InFlight
	meters   Meters
}

func (w *writer) run(ctx context.Context) error {
	for {
		select {
		case next := <-w.writes:
			took, err := w.perform(next)
			if err != nil {
				return err
			}
			w.written <- core.Written{Took: took}
		case <-ctx.Done():
			return nil
		}
	}
}

// perform commits, which lets the streams and readers see frames and deliveries after
// the sync. Whatever else waited for that follows here.
func (w *writer) perform(next write) (took time.Duration, err error) {
	if err := w.store.Err(); err != nil {
		return 0, err // before the write, so its requests are known not to be sent
	}
	began := time.Now()
	if next.HasChanges() {
		if err := w.store.Commit(next.Write.Write); err != nil {
			for _, r := range next.requests {
				r.finish(&WriteError{err})
			}
			return 0, err
		}
		if !next.Unsynced {
			took = time.Since(next.submittedAt)
		}
		w.measure(&next.Write.Write, began)
	}
	close(next.synced)
	for _, r := range next.requests {
		r.finish(nil)
	}
	if !next.Unsynced {
		for member, cursor := range next.Cursors {
			w.stored(member, cursor.Position)
		}
	}
	if next.LowWaterMark != nil {
		err = w.store.Tidy(*next.LowWaterMark)
	}
	return took, err
}
