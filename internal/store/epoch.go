package store

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// An Epoch is the part of a store that one engine uses. Once the epoch has ended, its writes fail with
// ErrEnded. Once the epoch is deleted, its reads fail with ErrPruned.
type Epoch struct {
	store *Store
	scope
	members, self int
	cache         cache
	deleted       atomic.Bool // set before the epoch's records are removed

	// The store's mutex guards the fields below.
	final           *Summary     // the summary at the end of the epoch; nil until then
	logTail         []wire.Entry // the newest frames of our log; elements are never overwritten
	logGrown        chan struct{}
	statements      [][]byte // our own; elements are never overwritten
	statementsGrown chan struct{}
}

// Epoch returns the epoch with the given number, if that is a kept epoch, or is the latest and has us as a
// member. Otherwise it returns nil.
func (s *Store) Epoch(number uint64) *Epoch {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.epochs[number]
}

// newEpoch returns a handle for an epoch, or nil if we are not a member of that epoch.
func (s *Store) newEpoch(summary *Summary, number uint64) *Epoch {
	self, listed := summary.membership.Number(number, s.opts.Member)
	if !listed {
		return nil
	}
	return &Epoch{
		store: s, scope: scope(number), members: len(summary.membership.Epochs[number].Authors), self: self,
		logGrown: make(chan struct{}), statementsGrown: make(chan struct{}),
	}
}

func (e *Epoch) number() uint64 { return uint64(e.scope) }

// summary returns the summary that has this epoch's log bounds and slots. The caller must hold the store's
// mutex.
func (e *Epoch) summary() *Summary { return cmp.Or(e.final, &e.store.summary) }

func (e *Epoch) sender(member int) Sender {
	e.store.mu.Lock()
	defer e.store.mu.Unlock()
	return e.summary().Senders[member]
}

// checkKept returns ErrPruned if the epoch has been deleted. Call it after a read, so that a record which
// Delete removed is not taken for one that never existed or is lost.
func (e *Epoch) checkKept() error {
	if e.deleted.Load() {
		return fmt.Errorf("epoch %d is %w", e.number(), ErrPruned)
	}
	return nil
}

// beginWrite is like [Store.beginWrite], but fails once the epoch has ended.
func (e *Epoch) beginWrite() error {
	if err := e.store.beginWrite(); err != nil {
		return err
	}
	if e.final != nil { // safe without the mutex, since only the holder of the write lock sets it
		e.store.endWrite()
		return fmt.Errorf("writing in epoch %d: %w", e.number(), ErrEnded)
	}
	return nil
}

func (e *Epoch) get(key []byte, decode func(*codec.Reader)) error {
	return cmp.Or(e.store.getWithRetry(key, decode), e.checkKept())
}

// Err returns why the store has failed, or nil.
func (e *Epoch) Err() error { return e.store.Err() }

// Load returns the record that the protocol has stored under key, or nil.
func (e *Epoch) Load(key []byte) (value []byte, err error) {
	err = e.get(e.protocolKey(key), func(r *codec.Reader) { value = bytes.Clone(r.Rest()) })
	return value, err
}

// Cursor returns our position in a member's log.
func (e *Epoch) Cursor(member int) (cursor wire.Cursor, err error) {
	err = e.get(e.cursorKey(member), func(r *codec.Reader) { cursor = wire.ReadCursor(r) })
	return cursor, err
}

// Mark returns the latest mark that a member has sent us with its statements, or zero if there is none.
func (e *Epoch) Mark(member int) (mark wire.Mark, err error) {
	err = e.get(e.markKey(member), func(r *codec.Reader) { mark = decodeMark(r) })
	return mark, err
}

func decodeMark(r *codec.Reader) wire.Mark {
	mark, err := wire.ReadMark(bufio.NewReaderSize(bytes.NewReader(r.Bytes(wire.MarkSize)), wire.MarkSize))
	r.Require(err == nil)
	return mark
}

// Statements returns all our synced statements, and a channel that is closed when there are more. The caller
// must not change the statements.
func (e *Epoch) Statements() ([][]byte, <-chan struct{}) {
	e.store.mu.Lock()
	defer e.store.mu.Unlock()
	return slices.Clip(e.statements), e.statementsGrown
}

func (e *Epoch) putStatements(b *pebble.Batch, statements [][]byte) {
	for i, statement := range statements {
		put(b, e.statementKey(uint64(len(e.statements)+i+1)), statement)
	}
}

func (e *Epoch) revealStatements(statements [][]byte) {
	if len(statements) == 0 {
		return
	}
	e.store.mu.Lock()
	defer e.store.mu.Unlock()
	e.statements = append(e.statements, statements...)
	wake(&e.statementsGrown)
}

func (e *Epoch) loadStatements() error {
	return e.store.scan(e.statementKey(0), func(key []byte, r *codec.Reader) bool {
		e.statements = append(e.statements, bytes.Clone(r.Rest()))
		r.Require(lastNumberIn(key) == uint64(len(e.statements)))
		return true
	})
}
