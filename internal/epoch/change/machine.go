// Package change has the steps around the closing of an epoch, as a state machine with
// no I/O or clock of its own. docs/epochs.md gives the rules, and they are here:
//
//	backing.go   approve, make the key, confirm, and so come to an approval certificate
//	renewal.go   back the renewal for a member that has lost its disk
//	spoiled.go   give up a proposal whose ceremony a lost disk has spoiled
//	starting.go  start the successor, as a member or a newcomer
//	settling.go  release the leavers, and delete an epoch
//
// A caller tells a [Machine] where its node stands and what its peers say, calls Step,
// stores the ledger, carries out the rest of the [Plan], and tells each peer its notice.
package change

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// Config describes one node's machine.
type Config struct {
	Self peer.ID
	// Confirm signs with that peer's key, as the function of that name does.
	Confirm func(successor keys.GroupID) Confirmation
	// AutoRejoin lets the node back the renewal without its operator.
	AutoRejoin bool
}

// A Position is what a node's disk and engine say of it.
type Position struct {
	// Group is the epoch whose key we hold. Before we have started any, it is the one
	// whose end we wait for.
	Group      *keys.Group
	Membership *membership.History // nil until we have started an epoch
	Marked     bool                // as a member that has lost its disk
	Copying    bool

	Current bool // enough members have shaken hands for us to trust our own disk
	Keyless bool // one of our batches could not be sealed again, and is undelivered
	// Winner is the successor, once the whole cut is delivered and on disk; else zero.
	Winner keys.GroupID
}

// A Plan is what a node should be doing.
type Plan struct {
	// SavedState, unless it is nil, must be stored durably before anything else is done or said.
	SavedState *SavedState

	Ceremony      *keys.Group    // the one to take part in, or nil
	ApprovalCerts []keys.GroupID // for the closing
	Start         *Start         // if not nil, make this step and tell the new position
	Unsettled     []uint64       // the ended epochs to go on serving; delete all others
	Stop          error          // why this node cannot go on, if it cannot

	Left, Dismissed, Released bool // the last two as in a View

	Timed bool // the mere passing of time may change the plan
}

// A Machine is not safe for concurrent use.
type Machine struct {
	cfg     Config
	at      Position
	renewal *keys.Group // of at.Group
	saved   SavedState
	changed bool // the ledger, since the last Step

	lastNotice      map[peer.ID]*lastNotice
	backedNewcomers map[peer.ID][]peer.ID // by member: the latest newcomers that it has backed in this epoch
	offered         *keys.Group           // by a newcomer's operator
	spoiled         []Spoiled             // the successors of our epoch that can get no key
	due             map[uint64]time.Time  // since when each ended epoch has waited only for slow leavers

	// As of the last Step.
	backing, ceremony *keys.Group
	awaits            keys.GroupID // as in a Notice
}

// lastNotice is a peer's last notice.
type lastNotice struct {
	Notice
	goneAt time.Time // zero while it is online
}

func (h *lastNotice) online() bool { return h.goneAt.IsZero() }

// New returns a machine with the ledger that was last stored, or an empty one if that
// is nil. Call Stand first.
func New(cfg Config, stored *SavedState) *Machine {
	m := &Machine{cfg: cfg, lastNotice: map[peer.ID]*lastNotice{}, backedNewcomers: map[peer.ID][]peer.ID{}, due: map[uint64]time.Time{}}
	if stored != nil {
		m.saved = *stored.clone()
	}
	return m
}

// SetPosition tells where the node stands. That must be on its disk.
func (m *Machine) SetPosition(now time.Time, at Position) {
	if m.at.Group != at.Group {
		m.renewal = at.Group.Renewal()
	}
	m.at = at
	if m.saved.epoch != at.Group.ID() {
		m.resetForEpoch(now)
	}
	if at.Membership == nil || at.Membership.Latest() < m.saved.ended { // the ledger has outlived a store
		m.saved.ended, m.saved.unsettled = 0, nil
	}
	for ; at.Membership != nil && m.saved.ended < at.Membership.Latest(); m.saved.ended++ {
		m.saved.unsettled, m.changed = append(m.saved.unsettled, m.saved.ended), true
	}
}

// resetForEpoch drops what was only about the epoch before. The approval certificates stay for its slow
// members, and the newcomers of its proposals may still come to learn that they lost.
func (m *Machine) resetForEpoch(now time.Time) {
	l := &m.saved
	m.noteRenewal(now)
	l.pastNewcomers = m.proposedNewcomers()
	l.successors = slices.DeleteFunc(l.successors, func(s *successor) bool { return !s.IsApprovalCert() })
	l.epoch, l.approved, l.approvedAt, l.contested = m.at.Group.ID(), keys.GroupID{}, time.Time{}, false
	l.dismissed, l.lastSeq, l.winner = false, 0, keys.GroupID{}
	clear(m.backedNewcomers)
	m.awaits = keys.GroupID{}
	m.offered, m.spoiled, m.backing, m.ceremony, m.changed = nil, nil, nil, nil, true
}

// Hear takes a peer's notice, whose signatures have been checked.
func (m *Machine) Hear(from peer.ID, n Notice) {
	// One faulty member can bring in hundreds of guests, so keep nothing large of theirs.
	if !m.isInvolved(from) {
		n = Notice{Role: n.Role, Epoch: n.Epoch, Copying: n.Copying, ID: n.ID, Awaits: n.Awaits}
	}
	if n.End != nil && !m.isOurs(n.End) {
		n.End = nil
	}
	m.lastNotice[from] = &lastNotice{Notice: n}
	if n.Backs != nil && n.ID == m.at.Group.ID() && lists(m.at.Group, from) {
		m.rememberNewcomers(from, n.Backs)
	}
}

// Lose notes that a peer has gone offline. What it last said still counts.
func (m *Machine) Lose(now time.Time, id peer.ID) {
	if h := m.lastNotice[id]; h != nil {
		h.goneAt = now
	}
}

// Step applies the rules.
func (m *Machine) Step(now time.Time) Plan {
	var plan Plan
	m.takeProofs()
	m.clampPause(now)
	m.handleSpoiled()
	m.chooseBacking(now)
	m.confirm()
	m.gatherConfirmations()
	m.chooseCeremony(now)
	m.awaits = m.chooseAwaits(now)
	plan.Start, plan.Stop = m.start()
	m.settle(now)

	for s := range m.candidates {
		if s.IsApprovalCert() {
			plan.ApprovalCerts = append(plan.ApprovalCerts, s.Group.ID())
		}
	}
	plan.Ceremony, plan.Unsettled = m.ceremony, slices.Clone(m.saved.unsettled)
	plan.Left, plan.Dismissed, plan.Released = m.role() == Leaver, m.saved.dismissed, m.isReleased()
	plan.Timed = m.backing != nil || len(m.due) > 0 || len(m.backedNewcomers) > 0 || len(m.rejoiners()) > 0
	if m.changed {
		plan.SavedState, m.changed = m.saved.clone(), false
	}
	return plan
}

func (m *Machine) role() Role {
	c := m.at.Membership
	switch {
	case c == nil && m.at.Marked:
		return Rejoiner
	case c == nil:
		return Newcomer
	case m.saved.dismissed || !c.Lists(c.Latest(), m.cfg.Self):
		return Leaver
	}
	return Member
}

// memberNotices yields the notices of the other members of our epoch that are about it.
func (m *Machine) memberNotices(yield func(member int, h *lastNotice) bool) {
	for member, id := range memberIDs(m.at.Group) {
		if h := m.lastNotice[id]; h != nil && h.ID == m.at.Group.ID() && !yield(member, h) {
			return
		}
	}
}

func memberIDs(g *keys.Group) []peer.ID {
	ids := make([]peer.ID, g.Size())
	for member := range ids {
		ids[member] = g.Member(member).ID
	}
	return ids
}

// candidates yields the successors of our epoch that the ledger has.
func (m *Machine) candidates(yield func(*successor) bool) {
	for _, s := range m.saved.successors {
		if s.follows(m.at.Group.ID()) && !yield(s) {
			return
		}
	}
}

// enter returns the ledger's entry for g, and makes one if need be.
func (m *Machine) enter(g *keys.Group) *successor {
	s := m.saved.find(g.ID())
	if s == nil {
		s = &successor{Proof: Proof{Group: g}}
		m.saved.successors, m.changed = append(m.saved.successors, s), true
	}
	return s
}
