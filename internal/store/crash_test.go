package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// runWorkload creates a store, and writes, reopens, compacts and prunes it, stopping at the first error. It
// returns the last step that the store confirmed.
func runWorkload(opts Options) (confirmed step, err error) {
	opts.Retain = 128 << 10
	for _, last := range []step{3, 14} {
		s, err := Open(opts)
		if err != nil {
			return confirmed, err
		}
		if confirmed, err = advance(s, last-2); err == nil {
			err = s.failStop.run(func() error { return s.db.Compact(context.Background(), []byte{0}, []byte{0xff}, false) })
		}
		if err == nil {
			confirmed, err = advance(s, last)
		}
		if err != nil {
			// Readers sometimes need Pebble's main lock. This call hangs if a parked goroutine holds that
			// lock.
			s.db.NewSnapshot()
		}
		if err != nil && (lastStep(s) != confirmed || (confirmed+1).commit(s) == nil) {
			return confirmed, errors.Join(errWrong, s.Close())
		}
		if err = errors.Join(err, s.Close()); err != nil {
			return confirmed, err
		}
	}
	return confirmed, nil
}

// checkRecovery checks that a store has every confirmed step and at most one whole step more, and that it
// accepts further writes.
func checkRecovery(opts Options, confirmed step) error {
	s, err := Open(opts)
	if err != nil {
		return err
	}
	found, before := lastStep(s), verify(s)
	_, err = advance(s, found+4)
	if found < confirmed || found > confirmed+1 {
		err = errors.Join(err, fmt.Errorf("%d steps were confirmed, and %d are found", confirmed, found))
	}
	return errors.Join(before, err, verify(s), s.Close())
}

// cutAtEveryWrite runs work many times, and cuts the power at its first write, then at its second, and so on.
// After each run has returned, it passes examine the disk as the power cut left it. It returns the number of
// runs.
func cutAtEveryWrite(t *testing.T, newDisk func() *storetest.Disk, work func(vfs.FS) error, examine func(vfs.FS) error) int {
	rng := rand.New(rand.NewPCG(1, 2))
	for write := 1; ; write++ {
		disk, ended := newDisk(), make(chan error, 1)
		cut := disk.CutAt(write)
		go func() { ended <- work(disk) }()
		select {
		case <-cut:
		case err := <-ended:
			if check(t, err); write < 40 {
				t.Errorf("the whole run took only %d writes", write)
			}
			return write
		}
		found := disk.Reboot(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * (write % 3), RNG: rng})
		disk.Abandon(syscall.EIO)
		if err := <-ended; errors.Is(err, errWrong) || err != nil && !errors.Is(err, syscall.EIO) {
			t.Fatalf("the cut at write %d gave %v", write, err)
		}
		if err := examine(found); err != nil {
			t.Fatalf("after write %d: %v", write, err)
		}
	}
}

func TestPowerCutAtEveryWrite(t *testing.T) {
	t.Parallel()
	opts, confirmed := testOptions(t, nil), step(0)
	work := func(disk vfs.FS) (err error) {
		opts.FS = disk
		confirmed, err = runWorkload(opts)
		return err
	}
	runs := cutAtEveryWrite(t, func() *storetest.Disk { return storetest.NewDisk(t, testHome) }, work, func(disk vfs.FS) error {
		opts.FS = disk
		return checkRecovery(opts, confirmed)
	})
	if runs < 100 {
		t.Errorf("the whole run took only %d writes", runs)
	}
}

// Only one write fails, and later ones would succeed. So it is up to the store to stop writing.
func TestFailureAtEveryWrite(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, nil)
	for write := 1; ; write++ {
		var left atomic.Int64
		left.Store(int64(write))
		disk := &countingFS{FS: storetest.NewDisk(t, testHome)}
		opts.FS = errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFilePreallocate && left.Add(-1) == 0 {
				return syscall.ENOSPC
			}
			return nil
		}))
		confirmed, err := runWorkload(opts)
		if left.Load() > 0 {
			if check(t, err); write < 100 {
				t.Errorf("the whole run took only %d writes", write)
			}
			return
		}
		if !errors.Is(err, syscall.ENOSPC) || disk.open.Load() != 0 {
			t.Fatalf("write %d failed, which gave %v and left %d files open", write, err, disk.open.Load())
		}
		if err := checkRecovery(opts, confirmed); err != nil {
			t.Fatalf("after write %d: %v", write, err)
		}
	}
}

func TestReadersEndWhileCloseHangs(t *testing.T) {
	disk := storetest.NewDisk(t, testHome)
	s := mustOpen(t, testOptions(t, disk))
	cut, closed := disk.CutAt(1), make(chan error)
	go func() { closed <- s.Close() }()
	<-cut
	if _, err := latest(s).Cursor(1); !errors.Is(err, ErrClosed) {
		t.Errorf("a read gave %v", err)
	}
	disk.Abandon(nil)
	check(t, <-closed)
}

// A countingFS counts the files that were created and are still open.
type countingFS struct {
	vfs.FS
	open atomic.Int64
}

type countedFile struct {
	vfs.File
	open *atomic.Int64
}

func (c *countingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := c.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	c.open.Add(1)
	return countedFile{file, &c.open}, nil
}

func (f countedFile) Close() error {
	f.open.Add(-1)
	return f.File.Close()
}

// Any file may be removed, cut short or have a bit flipped. The store must then
// report an error, unless it still has everything.
func TestDamageIsNeverSilent(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, vfs.NewMem())
	const last step = 14
	for _, upTo := range []step{7, last} { // the first run's data ends up in a table, the second's in the log
		s := mustOpen(t, opts)
		mustAdvance(t, s, upTo)
		check(t, s.Close())
	}
	whole, rng := files(t, opts.FS, opts.Dir), rand.New(rand.NewPCG(1, 2))
	reported := map[string]int{}
	for _, victim := range slices.Sorted(maps.Keys(whole)) {
		for _, content := range spoil(whole[victim], rng) {
			opts.FS, opts.Create = vfs.NewMem(), false
			for name, intact := range whole {
				if check(t, opts.FS.MkdirAll(path.Dir(name), 0o700)); name != victim {
					overwrite(t, opts.FS, name, intact)
				} else if content != nil {
					overwrite(t, opts.FS, name, string(content))
				}
			}
			err := readAll(t, opts, last)
			if err != nil && (strings.Contains(err.Error(), "\n") || !errors.Is(err, ErrDamaged) && path.Base(victim) != labelFile) {
				t.Errorf("%s with %d of %d bytes: %v", victim, len(content), len(whole[victim]), err)
			} else if err != nil {
				reported[path.Ext(victim)]++
			}
		}
	}
	if reported[".seg"] == 0 || reported[".sst"] == 0 || reported[".log"] == 0 {
		t.Errorf("damage was reported only in %v", reported)
	}
}

// spoil returns several damaged copies of a file's content. A nil copy stands for deleting the file.
func spoil(content string, rng *rand.Rand) [][]byte {
	copies := [][]byte{nil, []byte(content[:len(content)/2])}
	for i := range min(len(content), 6) {
		at := rng.IntN(len(content))
		if i < 2 {
			at = max(len(content)-1-rng.IntN(200), 0) // where a torn write would be
		}
		flipped := []byte(content)
		flipped[at] ^= 1 << rng.IntN(8)
		copies = append(copies, flipped)
	}
	return copies
}

func readAll(t *testing.T, opts Options, last step) error {
	var closed atomic.Bool
	defer closed.Store(true)
	opts.FS = errorfs.Wrap(opts.FS, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if (op.Kind == errorfs.OpOpen || op.Kind == errorfs.OpFileReadAt) && closed.Swap(false) {
			t.Errorf("a compaction still reads %s after Close", op.Path)
		}
		return nil
	}))
	s, err := Open(opts)
	if err != nil {
		return err
	}
	defer s.Close()
	if lastStep(s) != last {
		return wrongUnless(nil, "loss", last)
	}
	if err = verify(s); err != nil && s.Err() == nil {
		return wrongUnless(nil, "carrying on after the damage", last)
	}
	return err
}
