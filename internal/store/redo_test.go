package store

import (
	"errors"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// A kill keeps everything that was written to a file. A power cut may keep any part of what was not synced.
func TestUnsyncedWritesOutliveAKillAndAreWholeAfterAPowerCut(t *testing.T) {
	t.Parallel()
	disk := storetest.NewDisk(t, testHome)
	s := mustOpen(t, testOptions(t, disk))
	mustAdvance(t, s, 3)
	for n := step(4); n <= 6; n++ { // one of these is large enough to make Pebble write part of its log
		w := n.write(s)
		w.Unsynced = true
		check(t, latest(s).Commit(w))
	}
	defer disk.Abandon(nil)
	for seed := range uint64(40) {
		kept := [...]int{100, 0, 50, 90}[seed%4]
		opts := testOptions(t, disk.Reboot(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: rand.New(rand.NewPCG(seed, 0))}))
		for _, opts.ReadOnly = range []bool{true, false, true} {
			after := mustOpen(t, opts)
			if check(t, verify(after)); lastStep(after) < 3 || kept == 100 && lastStep(after) != 6 {
				t.Fatalf("with %d%% of the unsynced data kept, the store has %d steps", kept, lastStep(after))
			}
			check(t, after.Close())
		}
	}
}

// A shortFile writes only half of what it is given, as a full disk may.
type shortFile struct{ vfs.File }

func (f shortFile) WriteAt(p []byte, offset int64) (int, error) {
	n, _ := f.File.WriteAt(p[:len(p)/2], offset)
	return n, syscall.ENOSPC
}

func TestAShortWriteOfTheRedoRecordSparesEarlierWrites(t *testing.T) {
	t.Parallel()
	disk := storetest.NewDisk(t, testHome)
	s := mustOpen(t, testOptions(t, disk))
	mustAdvance(t, s, 3)
	shown, cutShort := step(4).write(s), Write{Unsynced: true}
	shown.Unsynced = true
	check(t, latest(s).Commit(shown))
	s.witness = shortFile{s.witness}
	if err := latest(s).Commit(cutShort); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the short write gave %v", err)
	}
	defer disk.Abandon(nil)
	killed := disk.Reboot(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(1, 0))})
	after := mustOpen(t, testOptions(t, killed))
	if check(t, verify(after)); lastStep(after) != 4 {
		t.Errorf("after a kill, the store has %d steps of the 4 that readers saw", lastStep(after))
	}
}
