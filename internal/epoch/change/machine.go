// Package change has the steps of a change of members that come before and after the epoch-change agreement.
// It is a state machine with no I/O or clock of its own.
//
// A proposal is a possible next epoch, also called a successor. A member backs the proposal that its operator has
// approved. Once n−f members back a proposal, the members that the proposal lists hold a key ceremony. A present
// member that still backs the proposal then signs a confirmation, and n−f confirmations make an approval
// certificate. That certificate starts the agreement that closes the epoch. Afterwards, members keep serving the
// ended epoch for slow members and newcomers. Once nobody needs it, the epoch is settled: it is deleted, and its
// leavers are released. Nodes tell each other about all this in notices.
//
// The manual's page on epochs gives the rules. They are in these files:
//
//	backing.go   approve a proposal, make its key, confirm it, and build its approval certificate
//	order.go     keep the total order from a group that has a member too old for it
//	renewal.go   back the renewal for a member that has lost its data
//	spoiled.go   give up a proposal whose key ceremony can never finish
//	starting.go  start the successor, as a member or a newcomer
//	chain.go     keep the leavers until the signatures of their succession are stored
//	settling.go  release the leavers, and delete an epoch
//
// The caller gives a [Machine] its node's [Position] and its peers' notices, and calls Step. It then stores
// the saved state, carries out the rest of the [Plan], and sends each peer its [Notice].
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
	// Confirm signs a confirmation with Self's identity key, as the function [Confirm] does.
	Confirm func(successor keys.GroupID) Confirmation
	// AutoRejoin lets the node back the renewal without its operator.
	AutoRejoin bool
	// LacksOrder reports whether a peer is known to run a release without the total order. Nil means that none is.
	LacksOrder func(peer.ID) bool
}

// A Position describes the state of a node's disk and engine.
type Position struct {
	// Group is the epoch whose key share we hold. Until we have started our first epoch, it is the epoch
	// whose end we wait for.
	Group      *keys.Group
	Membership *membership.History // nil until we have started an epoch
	Marked     bool                // the home has the rejoin marker
	Copying    bool
	Since      uint64 // the epoch in which the store began
	Chain      ChainProgress

	Current bool // enough members have connected to show that we are no stale copy
	// Keyless means that we have an undelivered batch whose key is not stored, because an older release sealed
	// it. If the epoch ended without that batch, we could not decrypt it to send its messages again.
	Keyless bool
	// Winner is the agreed successor, once every batch of this epoch is delivered and on disk. Until then it
	// is zero.
	Winner keys.GroupID
}

// A Plan is what a node should be doing.
type Plan struct {
	// SavedState is nil if it has not changed. Otherwise it must be stored durably before any other part of
	// the plan is carried out, and before any notice is sent.
	SavedState *SavedState

	Ceremony      *keys.Group    // the successor whose key ceremony to take part in, or nil
	ApprovalCerts []keys.GroupID // the successors that have an approval certificate
	Start         *Start         // if not nil, start that epoch and then call SetPosition
	Unsettled     []uint64       // the ended epochs to go on serving; delete all others
	Stop          error          // why this node cannot go on, if it cannot

	Left, Dismissed, Released bool // Left means that we are a leaver; the other two are as in View

	Timed bool // the plan may change merely because time passes
}

// A Machine is one node's state in changes of members. It is not safe for concurrent use.
type Machine struct {
	cfg     Config
	at      Position
	renewal *keys.Group // the renewal of at.Group
	saved   SavedState
	changed bool // saved has changed since the last Step

	lastNotice      map[peer.ID]*lastNotice
	backedNewcomers map[peer.ID][]peer.ID // by member: the newcomers in the proposals that it has backed
	offered         *keys.Group           // the proposal that a newcomer's operator gave it
	spoiled         []Spoiled             // the successors of our epoch whose ceremony can never finish
	due             map[uint64]time.Time  // by ended epoch: when its leaverGrace began
	chainClocks     map[uint64]chainClock // by ended epoch

	// These are the results of the last Step.
	backing, ceremony *keys.Group
	awaits            keys.GroupID // our value for Notice.Awaits
	chainWait         ChainWait
	held              error // as in View
}

// lastNotice is the latest notice that a peer has sent us.
type lastNotice struct {
	Notice
	goneAt time.Time // when the peer went offline; zero while it is online
}

func (h *lastNotice) online() bool { return h.goneAt.IsZero() }

// New returns a machine with the state that was last saved, or with an empty state if stored is nil. Call
// SetPosition before any other method.
func New(cfg Config, stored *SavedState) *Machine {
	m := &Machine{
		cfg: cfg, lastNotice: map[peer.ID]*lastNotice{}, backedNewcomers: map[peer.ID][]peer.ID{},
		due: map[uint64]time.Time{}, chainClocks: map[uint64]chainClock{},
	}
	if stored != nil {
		m.saved = *stored.clone()
	}
	return m
}

// SetPosition tells the machine the node's position, which must already be on the node's disk.
func (m *Machine) SetPosition(now time.Time, at Position) {
	if m.at.Group != at.Group {
		m.renewal = at.Group.Renewal()
	}
	m.at = at
	if m.saved.epoch != at.Group.ID() {
		m.resetForEpoch(now)
	}
	// If the store is missing, or has ended fewer epochs than the saved state says, then the store has been
	// replaced. Forget the ended epochs of the old store.
	if at.Membership == nil || at.Membership.Latest() < m.saved.ended {
		m.saved.ended, m.saved.unsettled = 0, nil
	}
	for ; at.Membership != nil && m.saved.ended < at.Membership.Latest(); m.saved.ended++ {
		m.saved.unsettled, m.changed = append(m.saved.unsettled, m.saved.ended), true
	}
}

// resetForEpoch is called when our epoch has changed, and drops the state that concerned only the previous
// epoch. It keeps the approval certificates, which that epoch's slow members still need. It also keeps the
// newcomers of that epoch's proposals, so that they can connect and learn that their proposal has lost.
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
	// Keep only the small fields of a notice from a peer that is not involved in our epoch. One faulty member
	// can propose hundreds of newcomers, which may then all send notices.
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

// Lose notes that a peer has gone offline. Its last notice still counts.
func (m *Machine) Lose(now time.Time, id peer.ID) {
	if h := m.lastNotice[id]; h != nil {
		h.goneAt = now
	}
}

// Step applies the rules, and returns what the node should do now.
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
	m.awaitChain(now)
	m.settle(now)

	for s := range m.candidates {
		if s.IsApprovalCert() {
			plan.ApprovalCerts = append(plan.ApprovalCerts, s.Group.ID())
		}
	}
	plan.Ceremony, plan.Unsettled = m.ceremony, slices.Clone(m.saved.unsettled)
	plan.Left, plan.Dismissed, plan.Released = m.role() == Leaver, m.saved.dismissed, m.isReleased()
	plan.Timed = m.backing != nil || m.held != nil || len(m.due) > 0 || len(m.backedNewcomers) > 0 || len(m.rejoiners()) > 0 || len(m.chainWait.For) > 0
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

// memberNotices yields the last notice of each other member of our epoch, if that notice is about our epoch.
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

// candidates yields the successors of our epoch that are in the saved state.
func (m *Machine) candidates(yield func(*successor) bool) {
	for _, s := range m.saved.successors {
		if s.follows(m.at.Group.ID()) && !yield(s) {
			return
		}
	}
}

// enter returns the saved state's entry for the successor g, and creates the entry if there is none.
func (m *Machine) enter(g *keys.Group) *successor {
	s := m.saved.find(g.ID())
	if s == nil {
		s = &successor{Proof: Proof{Group: g}}
		m.saved.successors, m.changed = append(m.saved.successors, s), true
	}
	return s
}
