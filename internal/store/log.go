package store

import (
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// putFrames appends frames to our log, and returns them with their running hashes. Each log record holds the
// running hash before a run of frames, followed by those frames. The record's key is the position of its last
// frame.
func (e *Epoch) putFrames(b *pebble.Batch, next *Summary, frames []protocol.Frame) []wire.Entry {
	entries := make([]wire.Entry, 0, len(frames))
	for run := range slices.Chunk(frames, logRecordFrames) {
		value := append(make([]byte, 0, len(wire.Hash{})+len(run)*wire.AckSize), next.logHash[:]...)
		for _, f := range run {
			value = wire.AppendStored(value, f)
			next.logHash = next.logHash.Next(f)
			entries = append(entries, wire.Entry{Frame: f, Hash: next.logHash})
		}
		next.LogEnd += uint64(len(run))
		put(b, e.logKey(next.LogEnd), value)
	}
	return entries
}

func appendLogRecord(entries []wire.Entry, r *codec.Reader, members int) []wire.Entry {
	var hash wire.Hash
	for r.Fill(hash[:]); r.More(); {
		f := wire.ReadStored(r, members)
		hash = hash.Next(f)
		entries = append(entries, wire.Entry{Frame: f, Hash: hash})
	}
	return entries
}

func (e *Epoch) extendLog(entries []wire.Entry) {
	e.logTail = append(e.logTail, entries...)
	if len(e.logTail) > 2*logTailSize {
		// Copy to a new array, because readers may still be using the old one.
		e.logTail = append(make([]wire.Entry, 0, 2*logTailSize+logRecordFrames), e.logTail[len(e.logTail)-logTailSize:]...)
	}
	wake(&e.logGrown)
}

// LogBounds returns the part of our log that is kept, which is the frames after position floor up to end. The
// channel is closed when the log grows.
func (e *Epoch) LogBounds() (floor, end uint64, grown <-chan struct{}) {
	e.store.mu.Lock()
	defer e.store.mu.Unlock()
	return e.summary().LogFloor, e.summary().LogEnd, e.logGrown
}

// LogEntries returns one or more of the frames that follow the given position, which must be before the end
// of our log. The caller must not change them.
func (e *Epoch) LogEntries(after uint64) ([]wire.Entry, error) {
	e.store.mu.Lock()
	end, tail := e.summary().LogEnd, e.logTail
	e.store.mu.Unlock()
	if after >= end {
		return nil, fmt.Errorf("the log has no frame after %d", after)
	}
	if end-after <= uint64(len(tail)) {
		return tail[uint64(len(tail))-(end-after):], nil
	}
	return retryValue(&e.store.retrier, func() ([]wire.Entry, error) { return e.storedEntries(after, end) })
}

func (e *Epoch) storedEntries(after, end uint64) ([]wire.Entry, error) {
	var entries []wire.Entry
	var last uint64
	err := e.store.scan(e.logKey(after+1), func(key []byte, r *codec.Reader) bool {
		last, entries = lastNumberIn(key), appendLogRecord(entries, r, e.members)
		return last < end && len(entries) < logRecordFrames
	})
	if err != nil {
		return nil, err
	}
	if last <= after || last-after > uint64(len(entries)) {
		if floor, _, _ := e.LogBounds(); after < floor || e.deleted.Load() {
			return nil, fmt.Errorf("frame %d of the log is %w", after+1, ErrPruned)
		}
		return nil, e.store.fail(damaged(fmt.Sprintf("frame %d of the log is missing", after+1)))
	}
	return entries[uint64(len(entries))-(last-after):], nil
}

// LogHash returns the running hash of our log at a position, which must be within LogBounds.
func (e *Epoch) LogHash(position uint64) (wire.Hash, error) {
	if position == 0 {
		return wire.Hash{}, e.checkKept()
	}
	entries, err := e.LogEntries(position - 1)
	if err != nil {
		return wire.Hash{}, err
	}
	return entries[0].Hash, nil
}

// trimLog removes the old records of our log, up to the position passed or as far as tidyLimit allows, and
// raises next.LogFloor to match. It keeps the record that holds the frame at the new floor, because LogHash
// needs that frame's hash.
func (e *Epoch) trimLog(b *pebble.Batch, next *Summary, passed uint64) error {
	passed = min(passed, next.LogEnd)
	if passed <= next.LogFloor {
		return nil
	}
	removed := 0
	return e.store.scan(e.logKey(next.LogFloor), func(key []byte, r *codec.Reader) bool {
		r.Rest()
		last := lastNumberIn(key)
		next.LogFloor = min(last, passed)
		if last >= passed || removed == tidyLimit {
			return false
		}
		remove(b, key)
		removed++
		return true
	})
}
