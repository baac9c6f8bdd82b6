package store

import (
	"errors"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// cutAtEveryWrite runs work until its first write, then its second and so on, and has
// the disk examined as a power cut leaves it, once work has returned.
func cutAtEveryWrite(t *testing.T, newDisk func() *storetest.Disk, work func(vfs.FS) error, examine func(vfs.FS) error) {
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
			return
		}
		found := disk.Reboot(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * (write % 3), RNG: rng})
		disk.Abandon(syscall.EIO)
		if err := <-ended; err != nil && !errors.Is(err, syscall.EIO) {
			t.Fatalf("the cut at write %d gave %v", write, err)
		}
		if err := examine(found); err != nil {
			t.Fatalf("after write %d: %v", write, err)
		}
	}
}

func TestPowerCutAtEveryWriteOfAChange(t *testing.T) {
	t.Parallel()
	for name, plot := range plots {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, confirmed := plot(t), 0
			work := func(disk vfs.FS) error {
				p.opts.FS, confirmed = disk, 0
				s, err := Open(p.opts)
				if err != nil {
					return err
				}
				confirmed, err = p.perform(s, 0)
				return errors.Join(err, s.Close())
			}
			cutAtEveryWrite(t, func() *storetest.Disk { return storetest.NewDisk(t, testHome) }, work, func(disk vfs.FS) error {
				p.opts.FS = disk
				return p.recover(confirmed)
			})
		})
	}
}

// recover checks that a store has all that was confirmed and at most one whole act
// more, and that it reaches the end of the plot with no stray file.
func (p *plot) recover(confirmed int) error {
	s, err := Open(p.opts)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := p.acts[confirmed].after.verify(s); err != nil {
		confirmed = min(confirmed+1, len(p.acts)-1)
		if errAhead := p.acts[confirmed].after.verify(s); errAhead != nil {
			return errors.Join(err, errAhead)
		}
	}
	if _, err := p.perform(s, confirmed+1); err != nil {
		return err
	}
	names, err := p.opts.FS.List(s.segments.dir)
	if known := census(p, s)["S"]; len(names) > known {
		return differ("the number of segment files", len(names), known)
	}
	return errors.Join(err, p.now.verify(s))
}
