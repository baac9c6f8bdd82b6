package store

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

func damaged(what string) error { return fmt.Errorf("%w: %s", ErrDamaged, what) }

// classify wraps an error from Pebble in ErrDamaged, because Pebble does not mark all the corruption that it
// finds. Errors from the operating system are left as they are, except that a missing file is damage too.
func classify(err error) error {
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil && !isMissing(err) {
		return damaged(info.Path + " fails its checksum")
	}
	err = osfile.Explain(err)
	if _, system := errors.AsType[syscall.Errno](err); system && !isMissing(err) {
		return err
	}
	for _, known := range []error{ErrDamaged, ErrDisplaced, errLocked, osfile.ErrBrokenLink} {
		if errors.Is(err, known) {
			return err
		}
	}
	return damaged(strings.Join(strings.Fields(err.Error()), " ")) // Pebble's text may have several lines
}

// diagnose returns the root cause of a failure. If someone has deleted or moved the store's files, that can
// show up as almost any error, so diagnose checks for it first.
func (s *Store) diagnose(err error) error {
	if s.tracker != nil {
		if cause := s.tracker.check(nil); errors.Is(cause, ErrDisplaced) {
			return cause
		}
	}
	return osfile.Explain(err)
}

// fail stops the store, and returns why it has stopped.
func (s *Store) fail(err error) error {
	s.failStop.fail(classify(err))
	return s.Err()
}

// failUnlessTransient stops the store after a failed read, unless the error is transient or the store is
// closed. A read changes nothing, so after a transient error it can simply be repeated.
func (s *Store) failUnlessTransient(err error) error {
	if err == nil || errors.Is(err, ErrClosed) || osfile.IsTransient(err) {
		return err
	}
	return s.fail(err)
}
