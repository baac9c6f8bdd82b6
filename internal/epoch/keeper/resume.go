package keeper

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// ErrBehind means that the store does not know the epoch of the home's key files.
var ErrBehind = errors.New("its store is older than its keys")

// resume finds out from the disk where the node stands. The store is always the first to
// enter an epoch, so it decides, and the key files are made to follow.
func (k *Keeper) resume() error {
	ledger, err := k.readLedger()
	if err != nil {
		return err
	}
	k.machine = change.New(change.Config{
		Self: k.self(), AutoRejoin: k.cfg.AutoRejoin,
		Confirm: func(successor keys.GroupID) change.Confirmation { return change.Confirm(k.cfg.Identity, successor) },
	}, ledger)
	k.group, k.store = k.cfg.Group, k.cfg.Store
	if k.store == nil {
		if !home.IsMarked(k.cfg.Dir) {
			k.group = k.cfg.Group.Predecessor()
			k.machine.Stand(time.Now(), k.position())
			k.machine.Offer(k.cfg.Group)
		}
		return nil
	}

	c := k.store.Chronicle()
	staying := c.Lists(c.Latest(), k.self()) && !ledger.Dismissed()
	if staying {
		err = k.resumeLatest(ledger)
	} else if !c.Holds(k.group) {
		err = k.mismatch()
	}
	if err != nil {
		return err
	}
	for _, number := range k.store.Kept() {
		if err := k.resumeEnded(number); err != nil {
			return err
		}
	}
	k.useHistory()
	return k.tidyHome()
}

func (k *Keeper) readLedger() (*change.Ledger, error) {
	path := filepath.Join(k.cfg.Dir, home.ChangesFile)
	data, err := os.ReadFile(path)
	if err = osfile.Explain(err); errors.Is(err, fs.ErrNotExist) {
		return new(change.Ledger), nil
	} else if err != nil {
		return nil, err
	}
	ledger, err := k.codec.DecodeLedger(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; move it away, and approve any open proposal again", path, err)
	}
	return ledger, nil
}

func (k *Keeper) resumeLatest(ledger *change.Ledger) error {
	c := k.store.Chronicle()
	latest := c.Epochs[c.Latest()].ID
	ring, err := home.ReadKeyring(k.cfg.Dir)
	if err == nil && ring.Group().ID() == latest {
		return k.enter(ring)
	}
	if proof, ok := ledger.Proof(latest); ok && proof.Certificate != nil {
		if next, err := k.keysOf(proof); err == nil {
			return k.switchTo(next)
		}
	}
	if err != nil {
		return err
	}
	return k.mismatch()
}

func (k *Keeper) mismatch() error {
	latest := k.store.Chronicle().Latest()
	if k.group.Epoch() > latest {
		return fmt.Errorf("%w, at epoch %d against %d", ErrBehind, latest, k.group.Epoch())
	}
	return fmt.Errorf("the store has come to epoch %d, but %s is of epoch %d, with fingerprint %s; put back this home's own %s, %s and %s",
		latest, filepath.Join(k.cfg.Dir, home.GroupFile), k.group.Epoch(), k.group.Fingerprint(), home.GroupFile, home.CertificateFile, home.ShareFile)
}

// resumeEnded serves an epoch that others may still be finishing.
func (k *Keeper) resumeEnded(number uint64) error {
	ring, err := home.ReadEpoch(k.cfg.Dir, number)
	if number == k.group.Epoch() { // a leaver's last
		ring, err = home.ReadKeyring(k.cfg.Dir)
	}
	if errors.Is(err, home.ErrNotJoined) {
		log.Errorw("the keys of an ended epoch are missing, so slow members must finish it without this one", "epoch", number)
		return nil
	} else if err != nil {
		return err
	}
	return k.runEpoch(ring)
}
