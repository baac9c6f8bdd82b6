package manager

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/signing"
)

// Signing returns the service that makes this node's proofs and pages. It may be used once Run has returned.
func (mgr *Manager) Signing() *signing.Service { return mgr.signing }

// cannotSign reports whether a connected peer runs the group with a release from before proofs.
func (mgr *Manager) cannotSign(id peer.ID) bool {
	return mgr.predates(id, signing.ProtocolID(mgr.cfg.Group.FirstID()))
}

// chainGap returns the epoch at which the chain starts, if this member has stopped waiting for the earlier ones.
// Otherwise it returns 0.
func (s *State) chainGap() uint64 {
	if s == nil || s.Role != change.Member || len(s.Chain.For) > 0 {
		return 0
	}
	return s.Chain.Start
}

// provingNotes says why this node cannot make proofs yet. It leaves out members that are merely offline, since
// the status shows those anyway.
func (mgr *Manager) provingNotes(s *State) (notes []string) {
	if s.Role != change.Member {
		return nil
	}
	c := s.Store.Membership()
	if s.Chain.Blocks {
		notes = append(notes, "this node cannot prove messages yet, as it waits for "+listPeers(c, s.Chain.For)+
			" to give the signatures that link its epoch to the earlier ones")
	} else if start := s.chainGap(); start > 0 && start == c.Latest() {
		notes = append(notes, fmt.Sprintf("too few members of epoch %d have signed its succession, so for now proofs verify only "+
			"with this epoch's fingerprint, %s; upgrade and start those members, even if they have left", start-1, c.Epochs[start].ID.Fingerprint()))
	}
	var old []peer.ID
	for _, m := range s.Group.Members() {
		if mgr.cannotSign(m.ID) {
			old = append(old, m.ID)
		}
	}
	if needed := s.Group.Faults() + 1; s.Group.Size()-len(old) < needed {
		notes = append(notes, fmt.Sprintf("this node cannot prove messages yet, as that takes %d members that can sign, "+
			"and the release of %s is too old; upgrade them", needed, listPeers(c, old)))
	}
	return notes
}
