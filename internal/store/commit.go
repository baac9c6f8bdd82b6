package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Write is everything that one or more turns of the event loop changed.
type Write struct {
	Records    []protocol.Record
	Frames     []protocol.Frame // for our log
	Held       []*Held
	Cursors    map[int]wire.Cursor // by member
	Deliveries []Delivery
	Published  uint64 // how many more of our messages are sealed
}

// Commit makes a write durable, all or nothing, and only then lets readers of the
// log and of history see it. After an error the store has failed.
func (s *Store) Commit(w Write) error {
	if err := s.Err(); err != nil {
		return err
	}
	next, b := s.draft(), s.db.NewBatch()
	// Segments are synced first: a record must never point at bytes that a power cut
	// could take. The other way round, bytes are merely left over.
	if err := s.putCiphertexts(b, &next, w.Held); err != nil {
		return s.fail(err)
	}
	for _, record := range w.Records {
		if record.Value == nil {
			remove(b, protocolKey(record.Key))
		} else {
			put(b, protocolKey(record.Key), record.Value)
		}
	}
	for member, cursor := range w.Cursors {
		put(b, cursorKey(member), cursor.Append(make([]byte, 0, wire.CursorSize)))
	}
	entries := putFrames(b, &next, w.Frames)
	putDeliveries(b, &next, w.Deliveries)
	next.Published += w.Published

	if err := s.commit(b, next); err != nil {
		return err
	}
	s.reveal(next, entries)
	s.cache.release(w.Held, w.Deliveries)
	return nil
}

func (s *Store) commit(b *pebble.Batch, next Summary) error {
	put(b, summaryKey(), next.encode())
	err := s.fence.run(func() error {
		defer b.Close()
		return b.Commit(pebble.Sync)
	})
	if err == nil {
		err = s.attest(next)
	}
	if err != nil {
		return s.fail(err)
	}
	return nil
}

// reveal shows readers what has been synced, and wakes them.
func (s *Store) reveal(next Summary, entries []wire.Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(entries) > 0 {
		s.extendLogTail(entries)
		wake(&s.logGrown)
	}
	if next.Delivered > s.summary.Delivered {
		wake(&s.historyGrown)
	}
	s.summary = next
}

func wake(c *chan struct{}) {
	close(*c)
	*c = make(chan struct{})
}

// Only an indexed batch can refuse a change, and ours are not indexed.

func put(b *pebble.Batch, key, value []byte)       { _ = b.Set(key, value, nil) }
func remove(b *pebble.Batch, key []byte)           { _ = b.Delete(key, nil) }
func removeRange(b *pebble.Batch, from, to []byte) { _ = b.DeleteRange(from, to, nil) }
