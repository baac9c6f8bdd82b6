package change

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// A SavedState is what a [Machine] must remember across a restart of its node. It leaves out each peer's
// [Notice], because the peers send those again.
type SavedState struct {
	epoch      keys.GroupID // the epoch that we are in, or whose end we wait for
	approved   keys.GroupID // the proposal that our operator approved; zero for none
	approvedAt time.Time
	// successors holds the successors of that epoch. It also holds those successors of the unsettled epochs that
	// have an approval certificate.
	successors    []*successor
	pastNewcomers []peer.ID // peers that proposals of the previous epoch would have added

	ended     uint64   // how many epochs have ended
	unsettled []uint64 // the ended epochs that some member may still need

	renewals   uint64    // how many renewals in a row have led to this epoch
	quietUntil time.Time // we back no renewal before this time
	contested  bool      // another proposal was backed while the renewal was under way

	dismissed bool         // we were removed, and did not finish our last epoch
	lastSeq   uint64       // if dismissed: the seq of our last message that counts
	winner    keys.GroupID // if dismissed: the successor of our last epoch
}

type successor struct {
	Proof
	dealt        bool
	confirmation *Confirmation // our own, or nil
}

func (l *SavedState) find(id keys.GroupID) *successor {
	for _, s := range l.successors {
		if s.Group.ID() == id {
			return s
		}
	}
	return nil
}

// clone returns a copy that shares only immutable data with l.
func (l *SavedState) clone() *SavedState {
	c := *l
	c.successors, c.unsettled = make([]*successor, len(l.successors)), slices.Clone(l.unsettled)
	for i, s := range l.successors {
		c.successors[i] = new(*s)
	}
	return &c
}

// Proof returns what is known of a successor.
func (l *SavedState) Proof(id keys.GroupID) (Proof, bool) {
	if s := l.find(id); s != nil {
		return s.Proof, true
	}
	return Proof{}, false
}

// Dismissed reports whether the node has left without finishing its last epoch.
func (l *SavedState) Dismissed() bool { return l.dismissed }
