package change

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

// The chain is the list of ended epochs, each with f+1 signatures of its succession. Only an epoch's own members
// can sign, and they may all be leaving. So a node that lacks part of the chain says in its notices that it is
// still copying. The ended epoch is then not deleted, and its leavers are not released, until the node has the
// signatures that they can give.

const (
	// chainGrace is how long a node waits for the last f members of an epoch, once the others have answered,
	// if their signatures would not complete the epoch's succession.
	chainGrace = 5 * time.Second
	// chainTimeout is how long a node waits for an epoch's silent members when chainGrace does not apply. There must
	// be a limit, because those members may have been switched off for good.
	chainTimeout = 10 * time.Minute
)

// ChainProgress says how much of the chain a node has stored. The zero value is a whole chain.
type ChainProgress struct {
	// Start is the oldest epoch from which signed successions lead to the latest.
	Start uint64
	// FinalBelow holds the [ChainWait.FinalBelow] of each peer that has answered a request for the epochs before
	// Start. A peer whose software is too old to sign counts as having answered for all epochs.
	FinalBelow map[peer.ID]uint64
	// Signers holds, for the epochs just before Start, the members whose signatures of the succession are stored.
	Signers map[uint64][]peer.ID
}

// A ChainWait says whether a node waits for more of the chain.
type ChainWait struct {
	For []peer.ID // the members of ended epochs that it waits for
	// Blocks means that a proof made now would lack a succession that is still expected. A node also waits, but is
	// not blocked, if it only hopes that leavers can fill an old gap in the chain.
	Blocks bool
	Start  uint64 // as in ChainProgress
	// FinalBelow is the first epoch for which this node may yet have more to give. For each earlier one, it has
	// signed the succession if it can, and waits for nothing from before that epoch.
	FinalBelow uint64
}

// A chainClock times the wait for the members of one ended epoch.
type chainClock struct {
	began   time.Time // when the wait began, or when isCutOff was last true
	inGrace time.Time // when the chainGrace began; zero outside it
}

// isCopying reports whether this node still needs the members of an ended epoch, for history or for the chain.
func (m *Machine) isCopying() bool { return m.at.Copying || len(m.chainWait.For) > 0 }

// awaitChain decides whom this node waits for. A member's answer about one epoch is delayed only by its own wait
// for earlier epochs, so nodes never wait for each other in a circle.
func (m *Machine) awaitChain(now time.Time) {
	m.chainWait = ChainWait{FinalBelow: math.MaxUint64}
	if m.at.Membership == nil || m.saved.dismissed {
		return
	}
	m.chainWait.Start, m.chainWait.FinalBelow = m.at.Chain.Start, m.at.Membership.Latest()
	maps.DeleteFunc(m.chainClocks, func(epoch uint64, _ chainClock) bool { return m.isSettled(epoch) })
	for _, epoch := range m.saved.unsettled {
		// A newcomer gets the chain from the epoch just before its first.
		if m.at.Chain.Start == 0 || epoch+1 < m.at.Since {
			continue
		}
		members, signers := m.at.Membership.Members(epoch), m.at.Chain.Signers[epoch]
		faults, possible := (len(members)-1)/3, len(signers)
		var silent []peer.ID
		for _, p := range members {
			if p.ID != m.cfg.Self && m.at.Chain.FinalBelow[p.ID] <= epoch {
				if silent = append(silent, p.ID); !slices.Contains(signers, p.ID) {
					possible++
				}
			}
		}
		whole := epoch >= m.at.Chain.Start || len(signers) > faults
		// Of n−f members that have answered, f+1 are correct, and have given all that they have of earlier epochs. But
		// some of them may run a release that cannot sign, so this epoch's own succession may still need the
		// signatures of the silent members.
		fewMissed := len(silent) <= faults && (whole || possible <= faults)
		if m.hasWaitedForChain(now, epoch, fewMissed) || len(silent) == 0 {
			continue
		}
		m.chainWait.For = append(m.chainWait.For, silent...)
		m.chainWait.FinalBelow = min(m.chainWait.FinalBelow, epoch+1)
		m.chainWait.Blocks = m.chainWait.Blocks || !whole || epoch < m.at.Since
	}
	slices.Sort(m.chainWait.For)
	m.chainWait.For = slices.Compact(m.chainWait.For)
}

// hasWaitedForChain runs an epoch's clock, and reports whether its silent members have had enough time.
func (m *Machine) hasWaitedForChain(now time.Time, epoch uint64, inGrace bool) bool {
	c := m.chainClocks[epoch]
	if c.began.IsZero() || m.isCutOff() {
		c.began = now
	}
	if !inGrace {
		c.inGrace = time.Time{}
	} else if c.inGrace.IsZero() {
		c.inGrace = now
	}
	m.chainClocks[epoch] = c
	return now.Sub(c.began) >= chainTimeout || inGrace && now.Sub(c.inGrace) >= chainGrace
}

// isCutOff reports whether the latest epoch has other members, and none of them is online. The silence of an ended
// epoch's members then says nothing about them.
func (m *Machine) isCutOff() bool {
	members := m.at.Membership.Members(m.at.Membership.Latest())
	return len(members) > 1 && !slices.ContainsFunc(members, func(p membership.Person) bool {
		h := m.lastNotice[p.ID]
		return h != nil && h.online()
	})
}
