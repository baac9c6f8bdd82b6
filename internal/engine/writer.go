package engine

import (
	"context"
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

	handed time.Time     // to the writer
	took   time.Duration // from then until it was durable; zero if there was nothing to write

	synced chan struct{} // closed once the write is durable
	done   chan struct{} // closed once the writer is free again
}

func newWrite() *write {
	return &write{
		Write:  store.Write{Cursors: map[int]streams.Cursor{}, Marks: map[int]streams.Mark{}},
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

// The writer is the only way out for anything that the loop has decided, and the only
// goroutine that changes the store.
type writer struct {
	self   int
	store  *store.Epoch
	writes <-chan *write
	stored func(member int, position uint64) // tells a peer how much of its log is on disk
	flight *flight
	meters Meters
}

func (w *writer) run(ctx context.Context) error {
	for {
		select {
		case next := <-w.writes:
			if err := w.perform(next); err != nil {
				return err
			}
			close(next.done)
		case <-ctx.Done():
			return nil
		}
	}
}

// perform commits, which lets the streams and readers see frames and deliveries after
// the sync. Whatever else waited for that follows here.
func (w *writer) perform(next *write) error {
	if err := w.store.Err(); err != nil {
		return err // before the write, so its requests are known not to be sent
	}
	seq, began := w.store.Published(), time.Now()
	if len(next.Records) > 0 || len(next.Statements) > 0 || len(next.Marks) > 0 || len(next.Spooled) > 0 { // any other change comes with a record
		if err := w.store.Commit(next.Write); err != nil {
			for _, r := range next.requests {
				r.finish(0, &WriteError{err})
			}
			return err
		}
		next.took = time.Since(next.handed)
		w.measure(&next.Write, began)
	}
	close(next.synced)
	for _, r := range next.requests {
		r.finish(seq+1, nil)
		seq += uint64(r.count)
	}
	for member, cursor := range next.Cursors {
		w.stored(member, cursor.Position)
	}
	if next.horizon != nil {
		return w.store.Tidy(*next.horizon)
	}
	return nil
}
