package manager

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/signing"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A State is an immutable snapshot of the epoch manager, taken after one of its steps.
type State struct {
	change.View
	Group   *keys.Group        // as in [change.Position]
	Store   *store.Store       // nil until an epoch has been started
	Engine  *engine.Engine     // the engine of Group, or nil
	Network *bootstrap.Network // as in [Config]; its Host and Addrs work even once it is closed
	Over    <-chan struct{}    // closed once there is a newer state

	over       chan struct{}
	switchedAt time.Time
	keyless    bool
	ceremony   bootstrap.CeremonyProgress // zero unless one is running
	failed     map[keys.GroupID]error
}

// linkUpTime is how long the links of a new epoch may take to come up.
const linkUpTime = 5 * time.Second

// Switching reports whether a quorum is online, and is moving to the next epoch.
func (s *State) Switching() bool {
	closing := slices.ContainsFunc(s.Proposals, func(p change.Proposal) bool { return p.ApprovalCert })
	moving := closing || len(s.Behind) > 0 || time.Since(s.switchedAt) < linkUpTime
	return moving && s.Role == change.Member && 1+len(s.Online)-len(s.Rejoiners) >= s.Group.Threshold()
}

// State returns the latest state.
func (mgr *Manager) State() *State {
	mgr.mu.Lock()
	defer mgr.mu.Unlock()
	return mgr.state
}

func (mgr *Manager) publish() {
	s := &State{
		View: mgr.core.View(time.Now()), Group: mgr.core.Group(), Store: mgr.store, Network: mgr.cfg.Network,
		over: make(chan struct{}), switchedAt: mgr.switchedAt, failed: mgr.core.FailedCeremonies(),
	}
	s.Over = s.over
	if e := mgr.epochs[s.Group.Epoch()]; e != nil {
		s.Engine, s.keyless = e.engine, e.store.Keyless()
	}
	if mgr.ceremony != nil {
		s.ceremony = *mgr.ceremony.progress.Load()
	}
	for id, err := range s.failed {
		if mgr.state.failed[id] == nil {
			log.Errorw("the key ceremony of a proposal has failed", "proposal", id.Fingerprint(), "err", err)
		}
	}
	if start := s.chainGap(); start > 0 && start != mgr.state.chainGap() {
		log.Warnw("an earlier succession lacks signatures, so proofs verify only from this epoch on",
			"epoch", start, "fingerprint", s.Store.Membership().Epochs[start].ID.Fingerprint())
	}
	if mgr.progress != nil {
		mgr.tellProgress(s)
	}
	if s.Store != nil {
		mgr.signing.SetPosition(signing.Position{Group: s.Group, Left: s.Role == change.Leaver, Released: s.Released, Chain: s.Chain})
	}
	mgr.mu.Lock()
	defer mgr.mu.Unlock()
	if mgr.state != nil {
		close(mgr.state.over)
	}
	mgr.state = s
}
