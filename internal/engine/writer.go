package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A write is a [core.Write], together with the requests that are waiting for it.
type write struct {
	*core.Write
	requests    []*request    // the requests whose messages this write holds, in order
	submittedAt time.Time     // when the runner passed it to the writer
	synced      chan struct{} // closed once the write is committed, and synced unless it is Unsynced
}

// The writer is the goroutine that commits the core's writes and prunes the store. No frame, delivery or seq
// that the core decides on becomes visible until the writer has committed it.
type writer struct {
	self     int
	store    *store.Epoch
	writes   <-chan write
	written  chan<- core.Written
	stored   func(member int, position uint64) // tells a peer how much of its log we have on disk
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

// perform commits a write, which makes its frames visible to the streams and its deliveries to readers. It
// then answers the accepted requests, reports our cursors to the peers if the write was synced, and tidies
// the store if asked to. It returns how long the write took until its sync, or zero if there was no sync.
func (w *writer) perform(next write) (took time.Duration, err error) {
	if err := w.store.Err(); err != nil {
		return 0, err // not a WriteError: nothing was written, so the requests are not sent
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
