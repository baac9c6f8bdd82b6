package store

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

func TestPowerCutAtEveryWriteOfAChange(t *testing.T) {
	t.Parallel()
	for name, scenario := range scenarios {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, confirmed := scenario(t), 0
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

// recover checks that a store has every confirmed action and at most one whole action more. It then runs the
// rest of the scenario, and checks that no stray segment file is left.
func (p *scenario) recover(confirmed int) error {
	s, err := Open(p.opts)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := p.actions[confirmed].after.verify(s); err != nil {
		confirmed = min(confirmed+1, len(p.actions)-1)
		if errAhead := p.actions[confirmed].after.verify(s); errAhead != nil {
			return errors.Join(err, errAhead)
		}
	}
	if _, err := p.perform(s, confirmed+1); err != nil {
		return err
	}
	names, err := p.opts.FS.List(s.segments.dir)
	if known := countRecords(p, s)["S"]; len(names) > known {
		return differ("the number of segment files", len(names), known)
	}
	return errors.Join(err, p.now.verify(s))
}
