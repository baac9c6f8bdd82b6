package node

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/keys"
)

// An Epoch is a period in which the group has one list of members and one group key. Its description is the
// same at every member.
type Epoch struct {
	Number      uint64 `json:"number"`
	GroupID     string `json:"group_id"`
	Fingerprint string `json:"fingerprint"`
	// FirstIndex is the index of the epoch's first message, or the index that this message would have had if
	// the epoch has none. All messages of earlier epochs have lower indexes.
	FirstIndex uint64        `json:"first_index"`
	Members    []EpochMember `json:"members"` // in the order of their peer IDs
	Order      keys.Order    `json:"order,omitempty"`
}

// An EpochMember is one member of an [Epoch].
type EpochMember struct {
	Name string  `json:"name"`
	ID   peer.ID `json:"id"`
}

// Epochs returns all the group's epochs, oldest first. At a member that has been removed, the last one is the
// first epoch without that member.
func (n *Node) Epochs() []Epoch {
	c, first := n.store.Membership(), uint64(1)
	epochs := make([]Epoch, len(c.Epochs))
	for number, e := range c.Epochs {
		epochs[number] = Epoch{Number: uint64(number), GroupID: e.ID.String(), Fingerprint: e.ID.Fingerprint(), FirstIndex: first, Order: e.Order()}
		for _, p := range c.Members(uint64(number)) {
			epochs[number].Members = append(epochs[number].Members, EpochMember(p))
		}
		for _, sent := range e.Sent {
			first += sent
		}
	}
	return epochs
}

// A Proposal describes a change of members that is open: some member has approved it, or it has come so far
// that it can no longer be withdrawn.
type Proposal struct {
	Fingerprint string   `json:"fingerprint"`
	Epoch       uint64   `json:"epoch"`
	Joining     []string `json:"joining"`
	Leaving     []string `json:"leaving"`
	Approved    []string `json:"approved"`
	Renewal     bool     `json:"renewal"` // a new epoch with the same members, which lets a member rejoin
	// Stage says how far the change has come. The stages are "approval", "ceremony", "confirmation" and
	// "closing", in that order.
	Stage      string     `json:"stage"`
	WaitingFor []Awaited  `json:"waiting_for"`
	Order      keys.Order `json:"order,omitempty"` // of the proposed epoch
}

// An Awaited is a member that has not yet done its part in the present stage of a change. The key ceremony
// needs all of the awaited members, and the other stages need only enough for a quorum.
type Awaited struct {
	Name   string `json:"name"`
	Reason string `json:"reason,omitempty"`
}

// Copying reports whether the node is a newcomer that is still copying the history. It is false in two cases
// although HistoryComplete is false too. One is a node of an earlier release without epochs, which never
// copies and never sets HistoryComplete. The other is a member that was removed and released before it had
// finished copying.
func (s Status) Copying() bool { return s.SinceEpoch > 0 && !s.HistoryComplete && !s.Released }

func (n *Node) addChanges(s *Status, state *manager.State, unheard []int) {
	s.Left, s.Released = state.Role == change.Leaver, state.Released
	s.Rejoining, s.Notes = namesAt(state.Group, state.Rejoiners), append([]string{}, n.manager.Notes(state)...)
	s.Proposals, s.CopyWaitingFor = []Proposal{}, n.manager.CopyWaitingFor(state)
	for _, p := range state.Proposals {
		stage, waiting := n.manager.Stage(state, p, unheard)
		proposal := Proposal{
			Fingerprint: p.Group.Fingerprint(), Epoch: p.Group.Epoch(), Renewal: p.Group.ID() == state.Group.Renewal().ID(),
			Joining: namesNotIn(p.Group, state.Group), Leaving: namesNotIn(state.Group, p.Group), Approved: namesAt(state.Group, p.Approvers),
			Stage: stage, WaitingFor: []Awaited{}, Order: p.Group.Order(),
		}
		for _, m := range waiting {
			proposal.WaitingFor = append(proposal.WaitingFor, Awaited(m))
		}
		s.Proposals, s.Closing = append(s.Proposals, proposal), s.Closing || p.ApprovalCert
	}
}

// explainMember completes a member's status with what the epoch manager knows: how much history is kept for
// that member, and why the member is connected but not online. The engine cannot tell those things, because it
// sees only the present epoch.
func (n *Node) explainMember(m *MemberStatus, number int, state *manager.State) {
	if e := n.store.Epoch(state.Group.Epoch()); e != nil && slices.Contains(state.Awaited, m.ID) && len(n.store.Kept()) > 0 {
		m.HeldBytes = e.Excess()
	}
	switch {
	case m.Online:
	case slices.Contains(state.Rejoiners, number):
		m.Problem = "it is connected, but takes no part until it has rejoined"
	case slices.Contains(state.Behind, number):
		m.Problem = fmt.Sprintf("it is connected, but has not started epoch %d yet", state.Group.Epoch())
	}
}

func namesAt(g *keys.Group, numbers []int) []string {
	members := make([]keys.Member, len(numbers))
	for i, number := range numbers {
		members[i] = g.Member(number)
	}
	return namesOf(members)
}

func namesNotIn(g, other *keys.Group) []string {
	return namesOf(slices.DeleteFunc(g.Members(), func(m keys.Member) bool {
		_, listed := other.Number(m.ID)
		return listed
	}))
}
