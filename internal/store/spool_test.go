package store

import (
	"bytes"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bcrb-net/bcrb/protocol"
)

func spooledFor(slot protocol.Slot) *Spooled {
	return &Spooled{Slot: slot, Ciphertext: step(3).ciphertext()}
}

func TestCommitDoesNotWaitForASpool(t *testing.T) {
	t.Parallel()
	syncing, resume := make(chan struct{}), make(chan struct{})
	s := mustOpen(t, testOptions(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileSyncData && strings.HasSuffix(op.Path, ".seg") {
			close(syncing)
			<-resume
		}
		return nil
	}))))
	var spooling sync.WaitGroup
	spooling.Go(func() {
		if err := latest(s).Spool([]*Spooled{spooledFor(protocol.Slot{Number: 9})}); err != nil {
			t.Error(err)
		}
	})
	<-syncing
	err := step(1).commit(s)
	close(resume)
	spooling.Wait()
	check(t, err)
	check(t, verify(s))
}

// Everything else in the ciphertext's segment is pruned before the ciphertext's own record is written.
func TestSweepSparesWhatIsSpooled(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, vfs.NewMem())
	opts.Retain = 128 << 10
	s, c := mustOpen(t, opts), spooledFor(protocol.Slot{Number: 1000})
	check(t, latest(s).Spool([]*Spooled{c}))
	mustAdvance(t, s, 60)
	if s.Summary().sweepTo <= c.extent.segment+1 {
		t.Fatal("the sweep has not passed the segment")
	}
	check(t, latest(s).Commit(Write{Spooled: []*Spooled{c}, Held: []*Held{latest(s).HoldSpooled(c)}}))
	mustAdvance(t, s, 80)
	check(t, s.Close())
	got, err := latest(mustOpen(t, opts)).Ciphertext(c.Slot)
	if err != nil || !bytes.Equal(got.Data, c.Data) {
		t.Errorf("got %d of %d bytes: %v", len(got.Data), len(c.Data), err)
	}
}

func TestSpooledAndNeverHeldIsCountedAndReturned(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, vfs.NewMem())
	opts.Retain = 128 << 10
	s, c := mustOpen(t, opts), spooledFor(step(1).slot())
	check(t, latest(s).Spool([]*Spooled{c}))
	check(t, latest(s).Commit(Write{Spooled: []*Spooled{c}}))
	check(t, differ("the bytes in segments", s.Summary().SegmentBytes, uint64(len(c.Data))))
	mustAdvance(t, s, 60)
	if _, kept := files(t, opts.FS, s.segments.dir)[s.segments.path(c.extent.segment)]; kept {
		t.Error("its segment is kept")
	}
	check(t, verify(s))
}

func TestOpenRemovesWhatAFailedRunSpooled(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, vfs.NewMem())
	s, c := mustOpen(t, opts), spooledFor(protocol.Slot{Number: 9})
	check(t, latest(s).Spool([]*Spooled{c}))
	check(t, s.Close())
	s = mustOpen(t, opts)
	if left := files(t, opts.FS, s.segments.dir); len(left) > 0 {
		t.Errorf("%d segments are left", len(left))
	}
	check(t, verify(s))
}

func TestASmallCiphertextMayBeSpooledToo(t *testing.T) {
	t.Parallel()
	opts := testOptions(t, vfs.NewMem())
	s, c := mustOpen(t, opts), &Spooled{Slot: protocol.Slot{Number: 9}, Ciphertext: step(4).ciphertext()}
	check(t, latest(s).Spool([]*Spooled{c}))
	check(t, latest(s).Commit(Write{Spooled: []*Spooled{c}, Held: []*Held{latest(s).HoldSpooled(c)}}))
	check(t, s.Close())
	s = mustOpen(t, opts)
	got, err := latest(s).Ciphertext(c.Slot)
	if err != nil || !bytes.Equal(got.Data, c.Data) || s.Summary().SegmentBytes != uint64(len(c.Data)) {
		t.Errorf("got %d of %d bytes, with %d in segments: %v", len(got.Data), len(c.Data), s.Summary().SegmentBytes, err)
	}
}
