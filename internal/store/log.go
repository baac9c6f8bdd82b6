package store

import (
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A log record holds the running hash before a run of frames, and those frames. Its
// key is the position of the last.
func putFrames(b *pebble.Batch, next *Summary, frames []protocol.Frame) []wire.Entry {
	entries := make([]wire.Entry, 0, len(frames))
	for run := range slices.Chunk(frames, logRecordFrames) {
		value := append(make([]byte, 0, len(wire.Hash{})+len(run)*wire.AckSize), next.logHash[:]...)
		for _, f := range run {
			value = wire.AppendStored(value, f)
			next.logHash = next.logHash.Next(f)
			entries = append(entries, wire.Entry{Frame: f, Hash: next.logHash})
		}
		next.LogEnd += uint64(len(run))
		put(b, logKey(next.LogEnd), value)
	}
	return entries
}

func (s *Store) appendLogRecord(entries []wire.Entry, r *codec.Reader) []wire.Entry {
	var hash wire.Hash
	for r.Fill(hash[:]); r.More(); {
		f := wire.ReadStored(r, s.members)
		hash = hash.Next(f)
		entries = append(entries, wire.Entry{Frame: f, Hash: hash})
	}
	return entries
}

func (s *Store) extendLogTail(entries []wire.Entry) {
	s.logTail = append(s.logTail, entries...)
	if len(s.logTail) > 2*logTailSize {
		// Readers may still hold the old array.
		s.logTail = append(make([]wire.Entry, 0, 2*logTailSize+logRecordFrames), s.logTail[len(s.logTail)-logTailSize:]...)
	}
}

// LogBounds returns the part of our log that is kept, and a channel that is closed
// when it grows.
func (s *Store) LogBounds() (floor, end uint64, grown <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary.LogFloor, s.summary.LogEnd, s.logGrown
}

// LogEntries returns at least one of the frames that follow a position before the
// end. The caller must not change them.
func (s *Store) LogEntries(after uint64) ([]wire.Entry, error) {
	s.mu.Lock()
	end, tail := s.summary.LogEnd, s.logTail
	s.mu.Unlock()
	if after >= end {
		return nil, fmt.Errorf("the log has no frame after %d", after)
	}
	if end-after <= uint64(len(tail)) {
		return tail[uint64(len(tail))-(end-after):], nil
	}
	return persistFor(&s.patience, func() ([]wire.Entry, error) { return s.storedEntries(after, end) })
}

func (s *Store) storedEntries(after, end uint64) ([]wire.Entry, error) {
	var entries []wire.Entry
	var last uint64
	err := s.scan(logKey(after+1), func(key []byte, r *codec.Reader) bool {
		last, entries = numberIn(key, 0), s.appendLogRecord(entries, r)
		return last < end && len(entries) < logRecordFrames
	})
	if err != nil {
		return nil, err
	}
	if last <= after || last-after > uint64(len(entries)) {
		if after < s.Summary().LogFloor {
			return nil, fmt.Errorf("frame %d of the log is %w", after+1, ErrPruned)
		}
		return nil, s.fail(damaged(fmt.Sprintf("frame %d of the log is missing", after+1)))
	}
	return entries[uint64(len(entries))-(last-after):], nil
}

// LogHash returns the running hash at a position from the floor to the end.
func (s *Store) LogHash(position uint64) (wire.Hash, error) {
	if position == 0 {
		return wire.Hash{}, nil
	}
	entries, err := s.LogEntries(position - 1)
	if err != nil {
		return wire.Hash{}, err
	}
	return entries[0].Hash, nil
}

// trimLog raises the floor toward passed. The record that holds the frame at the
// floor stays, for its hash.
func (s *Store) trimLog(b *pebble.Batch, next *Summary, passed uint64) error {
	passed = min(passed, next.LogEnd)
	if passed <= next.LogFloor {
		return nil
	}
	removed := 0
	return s.scan(logKey(next.LogFloor), func(key []byte, r *codec.Reader) bool {
		r.Rest()
		last := numberIn(key, 0)
		next.LogFloor = min(last, passed)
		if last >= passed || removed == tidyLimit {
			return false
		}
		remove(b, key)
		removed++
		return true
	})
}
