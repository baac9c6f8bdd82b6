package store

import (
	"math/rand/v2"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// At each start Pebble switches to a new manifest, by creating and removing several files. A power cut may
// keep any of those changes without the others.
func TestPowerCutWhileOpening(t *testing.T) {
	t.Parallel()
	dir, opts, rng := t.TempDir(), testOptions(t, nil), rand.New(rand.NewPCG(1, 2))
	opts.Dir = filepath.Join(dir, "data")
	// reopen opens and closes the store, and cuts the power as the given sync of the database's folder
	// begins. It reports whether it got to the end without a cut.
	reopen := func(sync int64) (finished bool) {
		var (
			disk  *storetest.Home
			steps atomic.Int64
		)
		cut, ended := make(chan struct{}), make(chan struct{})
		disk = storetest.NewHome(t, dir, func(path string) {
			if filepath.Base(path) == databaseDir && steps.Add(1) == 2*sync-1 {
				disk.Cut()
				close(cut)
			}
		})
		opts.FS = disk.FS()
		var err error
		go func() {
			defer close(ended)
			var s *Store
			if s, err = Open(opts); err == nil {
				err = s.Close()
			}
		}()
		select {
		case <-cut:
		case <-ended:
			finished = true
		}
		disk.PowerOff(50, rng, func() { <-ended })
		check(t, err)
		return finished
	}
	reopen(0)
	opts.Create = false
	for range 16 {
		for sync := int64(1); !reopen(sync); sync++ {
		}
	}
}
