package change

import (
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// A View is the state of changes of members, for status reports. Each int in it is a member's number in our
// epoch.
type View struct {
	Role      Role
	Proposals []Proposal

	Rejoiners      []int // the members that ask for the renewal
	RenewalBlocker error // why we do not back the renewal, if a member asks for it

	Spoiled []Spoiled
	Held    error // why we do not back the proposal that our operator has approved, if we have a reason

	Online []int // the other members whose notices reach us
	Behind []int // those in Online that have not started our epoch
	// Witnesses is set for a newcomer. It lists the members whose notices imply that this node has already
	// started the epoch that it wants to join. If they are right, this node has lost its data.
	Witnesses []peer.ID

	Awaited  []peer.ID // the peers for which an ended epoch is still served
	Copiers  []peer.ID // those in Awaited that are known to be copying history
	Chain    ChainWait
	Released bool // we have left, and nobody needs us
	// Dismissed means that we have left without finishing our last epoch. LastSeq is then the seq of our last
	// message that the group delivered, and Winner is the successor of our last epoch.
	Dismissed bool
	LastSeq   uint64
	Winner    keys.GroupID
}

// A Proposal is a successor that some member backs or has confirmed.
type Proposal struct {
	Group               *keys.Group
	Backers, Confirmers []int
	// Approvers holds the backers, and the other members that we know to have approved. Those are the members
	// that have signed a confirmation, and this node if its saved state has the approval. This node does not
	// count as a backer until it has connected to a quorum.
	Approvers               []int
	Certified, ApprovalCert bool
}

// View reports on the machine as of the last Step.
func (m *Machine) View(now time.Time) View {
	v := View{Role: m.role(), Dismissed: m.saved.dismissed, LastSeq: m.saved.lastSeq, Winner: m.saved.winner, Chain: m.chainWait}
	for _, epoch := range m.saved.unsettled {
		v.Awaited = append(v.Awaited, m.awaited(epoch)...)
	}
	slices.Sort(v.Awaited)
	v.Awaited = slices.Compact(v.Awaited)
	for _, id := range v.Awaited {
		if h := m.lastNotice[id]; h != nil && h.Copying || id == m.cfg.Self && m.isCopying() {
			v.Copiers = append(v.Copiers, id)
		}
	}
	if v.Role == Leaver {
		v.Released = m.isReleased()
		return v
	}
	v.Proposals, v.Rejoiners, v.Spoiled = m.proposals(now), m.rejoiners(), slices.Clone(m.spoiled)
	v.Held = m.held
	for member, id := range memberIDs(m.at.Group) {
		if h := m.lastNotice[id]; h != nil && h.online() {
			v.Online = append(v.Online, member)
			if h.Epoch < m.at.Group.Epoch() {
				v.Behind = append(v.Behind, member)
			}
		}
	}
	if v.Role == Newcomer {
		for _, id := range slices.Sorted(maps.Keys(m.lastNotice)) {
			if h := m.lastNotice[id]; h.End != nil && h.Role == Member && h.End.Settled && !h.End.Former {
				v.Witnesses = append(v.Witnesses, id)
			}
		}
	}
	if len(v.Rejoiners) > 0 && v.Role == Member {
		v.RenewalBlocker = m.renewalBlocker(now)
	}
	return v
}

func (m *Machine) proposals(now time.Time) (all []Proposal) {
	entry := func(g *keys.Group) *Proposal {
		i := slices.IndexFunc(all, func(p Proposal) bool { return isSame(p.Group, g) })
		if i < 0 {
			i, all = len(all), append(all, Proposal{Group: g})
		}
		return &all[i]
	}
	for s := range m.candidates {
		if s.IsApprovalCert() || s.confirmation != nil || s.Group.ID() == m.saved.approved || isSame(s.Group, m.backing) || isSame(s.Group, m.offered) {
			entry(s.Group)
		}
	}
	for member, g := range m.backings(now) {
		if m.Check(g) == nil {
			p := entry(g)
			p.Backers = append(p.Backers, member)
		}
	}
	for i := range all {
		approvers := slices.Clone(all[i].Backers)
		if s := m.saved.find(all[i].Group.ID()); s != nil {
			all[i].Group, all[i].Certified, all[i].ApprovalCert = s.Group, s.Certificate != nil, s.IsApprovalCert()
			all[i].Confirmers = slices.Sorted(maps.Keys(m.confirmationsOf(s)))
			approvers = slices.AppendSeq(append(approvers, all[i].Confirmers...), maps.Keys(s.Confirmations))
			if self, listed := m.at.Group.Number(m.cfg.Self); listed && s.Group.ID() == m.saved.approved {
				approvers = append(approvers, self)
			}
		}
		slices.Sort(approvers)
		all[i].Approvers = slices.Compact(approvers)
	}
	return all
}
