//go:build unix

package store

import (
	"errors"
	"path"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A shortage makes one kind of file operation fail for as long as on is true.
type shortage struct {
	on      atomic.Bool
	refused atomic.Int64
}

func (s *shortage) over(disk vfs.FS, err error, kind errorfs.OpKind) vfs.FS {
	return errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if !s.on.Load() || op.Kind != kind {
			return nil
		}
		s.refused.Add(1)
		return err
	}))
}

// awaitRefusals waits until more operations have been refused than a single read would attempt. It fails the
// test if the call under test ends before that.
func (s *shortage) awaitRefusals(t *testing.T, ended <-chan error) {
	t.Helper()
	for s.refused.Load() < 3*int64(shortageRead/shortagePause) {
		select {
		case err := <-ended:
			t.Fatalf("it did not wait: %v", err)
		case <-time.After(time.Millisecond):
		}
	}
}

func inBackground(call func() error) <-chan error {
	ended := make(chan error, 1)
	go func() { ended <- call() }()
	return ended
}

func TestShortagesAreWaitedOut(t *testing.T) {
	t.Parallel()
	write := func(s *Store) error {
		_, err := advance(s, 120)
		return errors.Join(err, s.failStop.run(s.db.Flush))
	}
	compact := func(s *Store) error {
		// Opening may have compacted all there was, so make a table that is not cached.
		if err := errors.Join((lastStep(s) + 1).commit(s), s.failStop.run(s.db.Flush)); err != nil {
			return err
		}
		for s.failStop.run(func() error { return s.db.Compact(t.Context(), []byte{0}, []byte{255}, false) }) != nil {
			if err := s.Err(); err != nil {
				return err
			}
		}
		return nil
	}
	for name, c := range map[string]struct {
		kind errorfs.OpKind
		err  error
		work func(*Store) error
	}{
		"open":            {errorfs.OpOpen, syscall.EMFILE, readCiphertexts},
		"read":            {errorfs.OpFileReadAt, syscall.ENOMEM, readCiphertexts},
		"compaction open": {errorfs.OpOpen, syscall.ENFILE, compact},
		"compaction read": {errorfs.OpFileReadAt, syscall.EAGAIN, compact},
		"create":          {errorfs.OpCreate, syscall.EMFILE, write},
		"open folder":     {errorfs.OpOpenDir, syscall.ENFILE, write},
		"write":           {errorfs.OpFileWrite, syscall.ENOMEM, write},
		"write at":        {errorfs.OpFileWriteAt, syscall.EINTR, write},
		"remove":          {errorfs.OpRemove, syscall.ENOMEM, write},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var short shortage
			opts := testOptions(t, short.over(vfs.NewMem(), c.err, c.kind))
			opts.Retain = 1 << 20
			for _, upTo := range []step{7, 14} { // so that there are tables to read
				s := mustOpen(t, opts)
				mustAdvance(t, s, upTo)
				check(t, s.Close())
			}
			s := mustOpen(t, opts)
			short.on.Store(true)
			ended := inBackground(func() error { return c.work(s) })
			short.awaitRefusals(t, ended)
			short.on.Store(false)
			check(t, errors.Join(<-ended, s.Err(), verify(s), s.Close()))
			check(t, verify(mustOpen(t, opts)))
		})
	}
}

func readCiphertexts(s *Store) error {
	for n := step(1); n <= lastStep(s); n++ {
		if _, err := latest(s).Committed(n.slot()); err != nil {
			return err
		}
	}
	return nil
}

func TestFailedSyncIsNeverRepeated(t *testing.T) {
	t.Parallel()
	for _, n := range []step{1, 3} { // step 1 writes only to Pebble's log, and step 3 also to a segment
		var short shortage
		disk := vfs.NewMem()
		s := mustOpen(t, testOptions(t, short.over(disk, syscall.ENOMEM, errorfs.OpFileSyncData)))
		mustAdvance(t, s, n-1)
		short.on.Store(true)
		if err := n.commit(s); !errors.Is(err, syscall.ENOMEM) || s.Err() == nil || short.refused.Load() != 1 {
			t.Errorf("step %d gave %v after %d syncs", n, err, short.refused.Load())
		}
	}
}

func TestStoppingEndsTheWait(t *testing.T) {
	t.Parallel()
	var short shortage
	stop := make(chan struct{})
	opts := testOptions(t, short.over(vfs.NewMem(), syscall.EMFILE, errorfs.OpCreate))
	opts.Stop = stop
	s := mustOpen(t, opts)
	mustAdvance(t, s, 2)
	short.on.Store(true)
	ended := inBackground(func() error { return step(3).commit(s) })
	short.awaitRefusals(t, ended)
	close(stop)
	if err := errors.Join(<-ended, s.Close()); !errors.Is(err, syscall.EMFILE) {
		t.Errorf("it ended with %v", err)
	}
	short.on.Store(false)
	s = mustOpen(t, opts)
	if check(t, verify(s)); lastStep(s) != 2 {
		t.Errorf("it has %d steps", lastStep(s))
	}
}

func TestCloseEndsPebblesWait(t *testing.T) {
	t.Parallel()
	var short shortage
	disk := vfs.NewMem()
	tables := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind != errorfs.OpCreate || path.Ext(op.Path) != ".sst" {
			return nil
		}
		short.refused.Add(1)
		return syscall.EMFILE
	}))
	s := mustOpen(t, testOptions(t, tables))
	mustAdvance(t, s, 2)
	_, err := s.db.AsyncFlush()
	check(t, err)
	short.awaitRefusals(t, nil)
	mustAdvance(t, s, 4)
	if err := s.Close(); !errors.Is(err, syscall.EMFILE) {
		t.Errorf("Close gave %v", err)
	}
	s = mustOpen(t, testOptions(t, disk))
	if check(t, verify(s)); lastStep(s) != 4 {
		t.Errorf("it has %d steps", lastStep(s))
	}
}
