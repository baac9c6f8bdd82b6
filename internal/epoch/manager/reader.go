package manager

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A reader implements [core.Node] for a real home, store and engines.
type reader struct{ *Manager }

// epochKeys is the implementation of [core.Keys] that a reader returns.
type epochKeys struct {
	*keys.Keyring
	share *keys.Share // set only for a successor
}

func (mgr *Manager) readSavedState() (*change.SavedState, error) {
	path := filepath.Join(mgr.cfg.Dir, home.ChangesFile)
	data, err := os.ReadFile(path)
	if err = osfile.Explain(err); errors.Is(err, fs.ErrNotExist) {
		return new(change.SavedState), nil
	} else if err != nil {
		return nil, err
	}
	saved, err := mgr.codec.DecodeSavedState(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; move it away, and approve any open proposal again", path, err)
	}
	return saved, nil
}

func (r reader) Stored() core.Stored {
	stored := storedIn(r.store)
	if r.store != nil {
		stored.Since, stored.Chain = r.store.Summary().Since, r.signing.Progress()
	}
	return stored
}

func storedIn(s *store.Store) core.Stored {
	if s == nil {
		return core.Stored{}
	}
	return core.Stored{Membership: s.Membership(), Kept: s.Kept(), Copying: s.Summary().Copying}
}

func (r reader) Engine(number uint64) core.EngineState {
	e := r.epochs[number]
	return core.EngineState{Current: e.engine.Current(), Keyless: e.store.Keyless(), Outcome: e.engine.Outcome()}
}

func (r reader) CheckKeyFiles() error { return home.CheckKeyFiles(r.cfg.Dir) }

func (r reader) PresentKeys() (core.Keys, error) { return asKeys(home.ReadKeyring(r.cfg.Dir)) }

func (r reader) EndedKeys(epoch uint64) (core.Keys, error) {
	return asKeys(home.ReadEpoch(r.cfg.Dir, epoch))
}

func asKeys(ring *keys.Keyring, err error) (core.Keys, error) {
	if errors.Is(err, home.ErrNotJoined) {
		err = fmt.Errorf("%w: %w", core.ErrNoKeys, err)
	}
	return epochKeys{Keyring: ring}, err
}

func (r reader) SuccessorKeys(p change.Proof, known *keys.Group) (core.Keys, error) {
	var (
		saved []byte
		next  epochKeys
	)
	err := r.retryTransient(func() (err error) {
		saved, err = os.ReadFile(home.SuccessorFile(r.cfg.Dir, p.Group))
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = dkg.ErrShareLost
	}
	if err == nil {
		next.share, err = dkg.SignedShare(r.cfg.Identity, p.Group, saved)
	}
	if err == nil {
		next.Keyring, err = keys.NewKeyring(r.cfg.Identity, withOurAddrs(p.Group, known, r.self()), p.Certificate, next.share)
	}
	if err != nil {
		return nil, fmt.Errorf("starting epoch %d: %w", p.Group.Epoch(), err)
	}
	return next, nil
}

// withOurAddrs adds to g the members' addresses from "ours", which is the group in our own group file, and puts
// those addresses first. For this member itself it keeps only the addresses from our own file, because they
// decide where we listen. A proposal's addresses are not covered by its ID, so any peer that passed the proposal
// on may have changed them.
func withOurAddrs(g, ours *keys.Group, self peer.ID) *keys.Group {
	for _, known := range ours.Members() {
		member, listed := g.Number(known.ID)
		if !listed {
			continue
		}
		if known.ID != self {
			known.Addrs = append(known.Addrs, g.Member(member).Addrs...)
		}
		merged, err := g.WithAddrs(member, known.Addrs)
		if err != nil { // too many addresses together, so keep only ours
			number, _ := ours.Number(known.ID)
			merged, _ = g.WithAddrs(member, ours.Member(number).Addrs)
		}
		g = merged
	}
	return g
}
