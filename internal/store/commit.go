package store

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Write holds everything that one or more turns of the engine have changed.
type Write struct {
	Records    []protocol.Record
	Frames     []protocol.Frame // to append to our log
	Held       []*Held
	Spooled    []*Spooled          // an entry of Held that was spooled must be here, or in an earlier Write
	Cursors    map[int]wire.Cursor // our position in each member's log
	Deliveries []Delivery
	Queued     []Queued          // new entries of the publish queue, in order
	Sealed     []Sealed          // our own batches, in order
	Keyed      []Keyed           // the idempotency keys of the messages that this write accepts, in order
	Statements [][]byte          // our own; the store keeps the slices, so the caller must not change them
	Marks      map[int]wire.Mark // the latest mark that each peer has sent with its statements

	// Unsynced lets readers see the deliveries without waiting for a sync. The write survives a kill of the
	// process, through the redo record. It becomes durable with the next synced write, and until then a power
	// cut may undo it.
	Unsynced bool
}

// Commit applies a write atomically and syncs it. Only then can readers of the log, the statements and the
// history see it. With [Write.Unsynced], they see it without the sync.
func (e *Epoch) Commit(w Write) error {
	late, err := e.spoolRest(w.Held)
	if err != nil {
		return err
	}
	if err := e.beginWrite(); err != nil {
		return err
	}
	s := e.store
	defer s.endWrite()
	next, b := s.draft(), s.db.NewBatch()
	keyed := s.idempotency.put(b, w.Keyed)
	if err := e.putOwn(b, &next, w.Queued, w.Sealed); err != nil {
		return err
	}
	if err := e.putSpooled(b, &next, append(late, w.Spooled...)); err != nil {
		return s.failUnlessClosed(err)
	}
	e.putCiphertexts(b, w.Held)
	for _, record := range w.Records {
		if record.Value == nil {
			remove(b, e.protocolKey(record.Key))
		} else {
			put(b, e.protocolKey(record.Key), record.Value)
		}
	}
	for member, cursor := range w.Cursors {
		put(b, e.cursorKey(member), cursor.Append(make([]byte, 0, wire.CursorSize)))
	}
	for member, mark := range w.Marks {
		put(b, e.markKey(member), wire.AppendMark(nil, mark))
	}
	e.putStatements(b, w.Statements)
	entries := e.putFrames(b, &next, w.Frames)
	before := next.HistoryBytes
	shown := e.putDeliveries(b, &next, w.Deliveries)

	commit := s.commit
	if w.Unsynced {
		commit = s.commitUnsynced
	}
	if err := commit(b, next); err != nil {
		return err
	}
	s.idempotency.reveal(keyed)
	s.followers.noteWrite(next.HistoryBytes - before)
	s.cacheNewest(shown)
	s.reveal(next, entries)
	e.revealStatements(w.Statements)
	e.cache.release(w.Held, w.Deliveries)
	return nil
}

// beginWrite takes the lock that serializes writes, and checks that the store can be written. Unless it
// fails, the caller must call endWrite.
func (s *Store) beginWrite() error {
	s.writing.Lock()
	err := s.checkWritable()
	if err != nil {
		s.writing.Unlock()
	}
	return err
}

func (s *Store) endWrite() { s.writing.Unlock() }

func (s *Store) checkWritable() error {
	s.closeMu.RLock()
	defer s.closeMu.RUnlock()
	switch {
	case s.closed:
		return ErrClosed
	case s.opts.ReadOnly:
		return errors.New("the store is open only for reading")
	}
	return s.Err()
}

func (s *Store) sync(b *pebble.Batch) error { return s.apply(b, pebble.Sync) }

func (s *Store) apply(b *pebble.Batch, options *pebble.WriteOptions) error {
	return s.failStop.run(func() error {
		defer b.Close()
		return b.Commit(options)
	})
}

// commit adds the new summary to a Pebble batch, syncs the batch and updates the sync record. After an error
// the store has failed.
func (s *Store) commit(b *pebble.Batch, next Summary) error {
	put(b, summaryKey(), next.encode())
	s.unsynced = nil
	err := s.sync(b)
	if err == nil {
		err = s.writeSyncRecord(next)
	}
	if err != nil {
		return s.fail(err)
	}
	return nil
}

// reveal makes next the summary that readers see, and adds the entries to the part of our log that is kept in
// memory. It wakes the readers that are waiting for the history or the log to grow.
func (s *Store) reveal(next Summary, entries []wire.Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(entries) > 0 {
		s.epochs[next.Epoch].extendLog(entries)
	}
	if next.Delivered > s.summary.Delivered || s.summary.Copying && (!next.Copying || next.Oldest < s.summary.Oldest) {
		wake(&s.historyGrown)
	}
	s.summary = next
}

func wake(c *chan struct{}) {
	close(*c)
	*c = make(chan struct{})
}

// These helpers ignore errors, because only an indexed Pebble batch can refuse a change, and they are never
// given one.

func put(b *pebble.Batch, key, value []byte)       { _ = b.Set(key, value, nil) }
func remove(b *pebble.Batch, key []byte)           { _ = b.Delete(key, nil) }
func removeKind(b *pebble.Batch, from []byte)      { removeRange(b, from, endOfKind(from)) }
func removeRange(b *pebble.Batch, from, to []byte) { _ = b.DeleteRange(from, to, nil) }
