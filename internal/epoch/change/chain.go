package change

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// The chain is the list of ended epochs, each with f+1 signatures of its succession. Only an epoch's own members
// can sign, and they may all be leaving. So a node that lacks part of the chain says in its notices that it is
// still copying. That keeps the ended epoch, and its leavers, until the node has what they can give.

const (
	// chainGrace is how long a node waits for the last f members of an epoch, once the others have answered.
	chainGrace = 5 * time.Second
	// chainTimeout is how long it waits if more than f do not answer. They may have been switched off for good.
	chainTimeout = 10 * time.Minute
)

// ChainProgress says how much of the chain a node has stored. The zero value is a whole chain.
type ChainProgress struct {
	// Start is the oldest epoch from which signed successions lead to the latest.
	Start uint64
	// FinalBelow holds the [ChainWait.FinalBelow] of each peer that has answered a request for the epochs
	// before Start. A release that cannot sign counts as having answered for all epochs.
	FinalBelow map[peer.ID]uint64
}

// A ChainWait says whether a node waits for more of the chain.
type ChainWait struct {
	For []peer.ID // the members of ended epochs that it waits for
	// FinalBelow is the first epoch for which this node may yet have more to give. For each earlier one, it has
	// signed the succession if it can, and waits for nothing from before that epoch.
	FinalBelow uint64
}

// isCopying reports whether this node still needs the members of an ended epoch, for history or for the chain.
func (m *Machine) isCopying() bool { return m.at.Copying || len(m.chainWait.For) > 0 }

// awaitChain decides whom this node waits for. An epoch depends only on earlier ones, so nodes never wait for
// each other in a circle.
func (m *Machine) awaitChain(now time.Time) {
	m.chainWait = ChainWait{FinalBelow: math.MaxUint64}
	if m.at.Membership == nil || m.saved.dismissed {
		return
	}
	m.chainWait.FinalBelow = m.at.Membership.Latest()
	maps.DeleteFunc(m.chainSince, func(epoch uint64, _ time.Time) bool { return m.isSettled(epoch) })
	for _, epoch := range m.saved.unsettled {
		// A newcomer gets the chain from the epoch just before its first.
		if m.at.Chain.Start == 0 || epoch+1 < m.at.Since {
			continue
		}
		if m.chainSince[epoch].IsZero() {
			m.chainSince[epoch] = now
		}
		members, waited := m.at.Membership.Members(epoch), now.Sub(m.chainSince[epoch])
		var silent []peer.ID
		for _, p := range members {
			if p.ID != m.cfg.Self && m.at.Chain.FinalBelow[p.ID] <= epoch {
				silent = append(silent, p.ID)
			}
		}
		// Of n−f members that have answered, f+1 are correct. If that is not enough, too few can sign.
		if len(silent) == 0 || len(silent) <= (len(members)-1)/3 && waited >= chainGrace || waited >= chainTimeout {
			continue
		}
		m.chainWait.For = append(m.chainWait.For, silent...)
		m.chainWait.FinalBelow = min(m.chainWait.FinalBelow, epoch+1)
	}
	slices.Sort(m.chainWait.For)
	m.chainWait.For = slices.Compact(m.chainWait.For)
}
