package change

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// A SavedState is what a machine must remember across a restart. What peers have said is
// not in it, as they say it again.
type SavedState struct {
	epoch         keys.GroupID // the one that we are in, or wait to see ended
	approved      keys.GroupID // by our operator; zero for none
	approvedAt    time.Time
	successors    []*successor // of that epoch, and the approval certificates of unsettled ones
	pastNewcomers []peer.ID    // listed by proposals of the epoch before

	ended     uint64   // how many epochs we have seen ended
	unsettled []uint64 // those of them that somebody may still need

	renewals   uint64    // in a row, up to this epoch
	quietUntil time.Time // before which we back no renewal
	contested  bool      // another proposal is backed while the renewal is under way

	dismissed bool         // we have left without finishing the epoch
	lastSeq   uint64       // and this was our last message that counts
	winner    keys.GroupID // and this the successor
}

type successor struct {
	Proof
	dealt        bool
	confirmation *Confirmation // ours
}

func (l *SavedState) find(id keys.GroupID) *successor {
	for _, s := range l.successors {
		if s.Group.ID() == id {
			return s
		}
	}
	return nil
}

// clone shares only what never changes.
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
