package store

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

func TestWritesComeBack(t *testing.T) {
	opts := testOptions(t, vfs.NewMem())
	for _, last := range []step{0, 7, 30, 30} {
		s := mustOpen(t, opts)
		check(t, verify(s))
		mustAdvance(t, s, last)
		check(t, errors.Join(verify(s), s.Close(), s.Close()))
		if _, err := latest(s).Cursor(1); !errors.Is(err, ErrClosed) {
			t.Errorf("a read after Close gave %v", err)
		}
	}
}

func TestLongLogIsReadFromDiskAndTrimmed(t *testing.T) {
	s := mustOpen(t, testOptions(t, vfs.NewMem()))
	var frames []protocol.Frame
	for n := range step(logTailSize + logRecordFrames) {
		frames = append(frames, (n + 1).frames()...)
	}
	check(t, latest(s).Commit(Write{Frames: frames}))
	for _, floor := range []int{0, 1, logRecordFrames, 3*logRecordFrames + 7, len(frames)} {
		check(t, latest(s).Tidy(LowWaterMark{Passed: uint64(floor)}))
		var got []protocol.Frame
		for floor+len(got) < len(frames) {
			entries, err := latest(s).LogEntries(uint64(floor + len(got)))
			check(t, err)
			for _, e := range entries {
				got = append(got, e.Frame)
			}
		}
		if _, err := latest(s).LogHash(uint64(floor)); err != nil || !slices.Equal(got, frames[floor:]) {
			t.Errorf("from %d: %d frames, and the hash there gave %v", floor, len(got), err)
		}
	}
	if _, err := latest(s).LogEntries(0); !errors.Is(err, ErrPruned) || s.Err() != nil {
		t.Errorf("a trimmed frame gave %v, and the store %v", err, s.Err())
	}
}

func TestCacheIsBoundedButKeepsWhatIsUnwritten(t *testing.T) {
	var c cache
	hold := func(number uint64, data []byte) *Held {
		h := &Held{Slot: protocol.Slot{Number: number}, Ciphertext: keys.Ciphertext{Data: data}}
		c.pin(h)
		return h
	}
	unwritten, large := hold(1, nil), make([]byte, cacheSize/4)
	for n := range uint64(10) {
		c.release([]*Held{hold(n+2, large)}, nil)
	}
	if len(c.bySlot) != 1+4 {
		t.Errorf("%d large entries", len(c.bySlot))
	}
	c.release(nil, []Delivery{{Slot: protocol.Slot{Number: 8}}, {Slot: protocol.Slot{Number: 9}}})
	if len(c.bySlot) != 1+4 {
		t.Error("a batch left before its readers could wake")
	}
	if c.release(nil, nil); len(c.bySlot) != 1+2 || c.deliveredBytes != 0 {
		t.Errorf("%d entries and %d bytes stay after delivery", len(c.bySlot), c.deliveredBytes)
	}
	for n := range uint64(2 * cacheEntries) {
		c.release([]*Held{hold(n+12, nil)}, nil)
	}
	if len(c.bySlot) != 1+cacheEntries || c.get(unwritten.Slot) != unwritten {
		t.Errorf("%d small entries, or the unwritten one is gone", len(c.bySlot))
	}
}

func TestRefusedStoreIsUntouched(t *testing.T) {
	const label = testHome + "/data/" + labelFile
	relabel := func(old, new string) func(*testing.T, *Options) {
		return func(t *testing.T, o *Options) {
			overwrite(t, o.FS, label, strings.Replace(files(t, o.FS, o.Dir)[label], old, new, 1))
		}
	}
	for want, change := range map[string]func(*testing.T, *Options){
		textfile.ErrNewerVersion.Error(): relabel("version = 3", "version = 4\nshards = 3"),
		"belongs to another group":       relabel(`group = "`, `group = "00`),
		"belongs to another member":      func(_ *testing.T, o *Options) { o.Member = o.Group.Member(1).ID },
		"no store": func(t *testing.T, o *Options) {
			check(t, o.FS.Remove(label))
			o.Create = false
		},
		"is retired": func(t *testing.T, o *Options) {
			s := mustOpen(t, *o)
			check(t, errors.Join(s.Retire(errors.New("stale")), s.Close()))
		},
	} {
		t.Run(want, func(t *testing.T) {
			opts := testOptions(t, vfs.NewMem())
			s := mustOpen(t, opts)
			mustAdvance(t, s, 5)
			check(t, s.Close())
			change(t, &opts)
			before := files(t, opts.FS, opts.Dir)
			if _, err := Open(opts); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
			if !maps.Equal(before, files(t, opts.FS, opts.Dir)) {
				t.Error("its files have changed")
			}
		})
	}
}

func TestSecondOpenIsRefused(t *testing.T) {
	opts := testOptions(t, nil) // only the real disk is locked by the store itself
	opts.Dir = t.TempDir()
	s := mustOpen(t, opts)
	if _, err := Open(opts); !errors.Is(err, ErrInUse) || !strings.Contains(err.Error(), "another node") {
		t.Errorf("got %v", err)
	}
	mustAdvance(t, s, 5)
	check(t, verify(s))
}

// After disk errors, a system often remounts the disk read-only.
func TestReadOnlyDiskCanBeRead(t *testing.T) {
	opts := testOptions(t, vfs.NewMem())
	s := mustOpen(t, opts)
	mustAdvance(t, s, 9)
	check(t, errors.Join(s.Retire(errors.New("stale")), s.Close()))
	opts.ReadOnly, opts.FS = true, errorfs.Wrap(opts.FS, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			return syscall.EROFS
		}
		return nil
	}))
	if s = mustOpen(t, opts); lastStep(s) != 9 {
		t.Errorf("it has %d steps", lastStep(s))
	}
	check(t, errors.Join(verify(s), s.Close()))
}

func TestPruningWaitsForTheLowWaterMark(t *testing.T) {
	opts := testOptions(t, vfs.NewMem())
	opts.Retain = 256 << 10
	s := mustOpen(t, opts)
	const last step = 60
	for n := range last {
		check(t, (n + 1).commit(s))
	}
	full := s.Summary().SegmentBytes
	for _, c := range []struct{ passed, acked, want step }{{0, last, 0}, {9, last, 9}, {last, 20, 20}} {
		check(t, latest(s).Tidy(LowWaterMark{c.passed.lowWater().Passed, c.acked.lowWater().Acked}))
		slot, _, err := latest(s).NextToPrune()
		if check(t, errors.Join(err, verify(s))); slot != (c.want+1).slot() || latest(s).Excess() == 0 {
			t.Errorf("%+v: the oldest is %v, with an excess of %d", c, slot, latest(s).Excess())
		}
	}
	check(t, errors.Join(latest(s).Tidy(last.lowWater()), verify(s), s.Close()))

	s = mustOpen(t, opts)
	summary, onDisk := s.Summary(), segmentBytesOnDisk(t, s)
	if kept := int64(summary.HistoryBytes); kept > opts.Retain || kept < opts.Retain/2 || onDisk != summary.SegmentBytes || onDisk > full/3 {
		t.Errorf("%d bytes of history; %d in segments, counted as %d, down from %d", kept, onDisk, summary.SegmentBytes, full)
	}
	for _, n := range []step{1, 3} { // one ciphertext in Pebble, and one in a segment
		if _, err := latest(s).Committed(n.slot()); !errors.Is(err, ErrPruned) {
			t.Errorf("the ciphertext of step %d gave %v", n, err)
		}
	}
	check(t, errors.Join(verify(s), s.Err()))
}
