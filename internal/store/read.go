package store

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// A read that fails stops the store, unless the error is transient. The methods whose names begin with "try"
// leave that decision to their caller.

// get calls decode on the record under key, if there is one. The bytes that decode reads are valid only
// during that call.
func (s *Store) get(key []byte, decode func(*codec.Reader)) (found bool, err error) {
	found, err = s.tryGet(key, decode)
	return found, s.failUnlessTransient(err)
}

func (s *Store) tryGet(key []byte, decode func(*codec.Reader)) (found bool, err error) {
	s.closeMu.RLock()
	defer s.closeMu.RUnlock()
	if s.closed {
		return false, ErrClosed
	}
	value, closer, err := s.reader.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer closer.Close()
	r := codec.NewReader(value)
	decode(r)
	if r.Finish() != nil {
		return false, damaged(fmt.Sprintf("record %x is malformed", key))
	}
	return true, nil
}

func (s *Store) getWithRetry(key []byte, decode func(*codec.Reader)) error {
	return s.retrier.retry(func() error {
		_, err := s.get(key, decode)
		return err
	})
}

// scan calls visit on each record of one kind, in order, starting at the key from. It stops when visit
// returns false. Both arguments of visit are valid only during that call.
func (s *Store) scan(from []byte, visit func(key []byte, value *codec.Reader) bool) error {
	return s.scanTo(from, endOfKind(from), visit)
}

func (s *Store) tryScan(from []byte, visit func(key []byte, value *codec.Reader) bool) error {
	return s.tryScanTo(from, endOfKind(from), visit)
}

// scanTo is like scan, but stops before the key to.
func (s *Store) scanTo(from, to []byte, visit func(key []byte, value *codec.Reader) bool) error {
	return s.failUnlessTransient(s.tryScanTo(from, to, visit))
}

func (s *Store) tryScanTo(from, to []byte, visit func(key []byte, value *codec.Reader) bool) error {
	s.closeMu.RLock()
	defer s.closeMu.RUnlock()
	if s.closed {
		return ErrClosed
	}
	it, err := s.reader.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return err
	}
	for more := it.First(); more; more = more && it.Next() {
		r := codec.NewReader(it.Value())
		more = visit(it.Key(), r)
		if r.Finish() != nil {
			err = damaged(fmt.Sprintf("record %x is malformed", it.Key()))
			break
		}
	}
	return errors.Join(err, it.Close())
}
