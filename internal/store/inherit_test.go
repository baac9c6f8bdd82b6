package store

import (
	"errors"
	"fmt"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// The former store has accepted five messages, each with a key, and has delivered one. The
// group has delivered three.
func TestPowerCutAtEveryWriteOfInheriting(t *testing.T) {
	t.Parallel()
	for retired, lastKept := range map[bool]uint64{false: 3, true: 1} {
		former, opts := testOptions(t, nil), testOptions(t, nil)
		former.Dir = testHome + "/former"
		next := opts.Group.Renewal()
		opts.Group, opts.Outcome = next, membership.New(opts.Group).Next([]uint64{3, 0, 0, 0}, next)
		prepare := func() *storetest.Disk {
			disk := storetest.NewDisk(t, testHome)
			former.FS = disk
			s := mustOpen(t, former)
			for n := step(1); n <= 5; n++ {
				w := Write{Sealed: []Sealed{{Seqs: Seqs{uint64(n), uint64(n)}, Slot: uint64(n)}}, Keyed: []Keyed{{hashOf(uint64(n)), Accepted{Seq: uint64(n)}}}}
				if n == 1 {
					w.Held, w.Deliveries = []*Held{latest(s).Hold(n.slot(), n.ciphertext())}, []Delivery{n.delivery()}
				}
				check(t, latest(s).Commit(w))
			}
			if retired {
				check(t, s.Retire(errors.New("it has a twin")))
			}
			check(t, s.Close())
			return disk
		}
		inherit := func(disk vfs.FS) error {
			opts.FS = disk
			s, err := Open(opts)
			if err != nil {
				return err
			}
			defer s.Close()
			if err := s.Inherit([]string{testHome + "/none", former.Dir}); err != nil {
				return err
			}
			for seq := uint64(1); seq <= 5; seq++ {
				if got, found := s.Accepted(hashOf(seq)); found != (seq <= lastKept) || found && got.Seq != seq {
					return fmt.Errorf("the key of seq %d gives %v, %t", seq, got, found)
				}
			}
			lost, err := s.Lost()
			if err == nil && lost != (Seqs{4, 5}) {
				err = fmt.Errorf("the lost seqs are %v", lost)
			}
			return err
		}
		cutAtEveryWrite(t, prepare, inherit, inherit)
	}
}
