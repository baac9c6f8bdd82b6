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

// classify takes any error of Pebble's for damage, unless it came from the system and
// is not about a missing file. Pebble does not mark all that it finds as corruption.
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
	return damaged(strings.Join(strings.Fields(err.Error()), " ")) // it may run over several lines
}

// diagnose returns the cause behind a failure. Files that were taken away show up as
// all kinds of other errors.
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

// failUnlessTransient is for a read, which changes nothing and so can be made again.
func (s *Store) failUnlessTransient(err error) error {
	if err == nil || errors.Is(err, ErrClosed) || osfile.IsTransient(err) {
		return err
	}
	return s.fail(err)
}
