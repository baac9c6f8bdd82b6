package node

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/keys"
)

// An Epoch is one list of members. It is the same at every member.
type Epoch struct {
	Number      uint64 `json:"number"`
	GroupID     string `json:"group_id"`
	Fingerprint string `json:"fingerprint"`
	// FirstIndex is the index that its first message has, or would have had. All messages of
	// earlier epochs come before it.
	FirstIndex uint64        `json:"first_index"`
	Members    []EpochMember `json:"members"` // in the order of their peer IDs
}

// An EpochMember is one member of an [Epoch].
type EpochMember struct {
	Name string  `json:"name"`
	ID   peer.ID `json:"id"`
}

// Epochs returns all the group's epochs, from the first. For a member that has left, the
// last is the one that removed it.
func (n *Node) Epochs() []Epoch {
	c, first := n.store.Membership(), uint64(1)
	epochs := make([]Epoch, len(c.Epochs))
	for number, e := range c.Epochs {
		epochs[number] = Epoch{Number: uint64(number), GroupID: e.ID.String(), Fingerprint: e.ID.Fingerprint(), FirstIndex: first}
		for _, p := range c.Members(uint64(number)) {
			epochs[number].Members = append(epochs[number].Members, EpochMember(p))
		}
		for _, sent := range e.Sent {
			first += sent
		}
	}
	return epochs
}

// A Proposal is a successor that some member backs, or that can no longer be withdrawn.
type Proposal struct {
	Fingerprint string   `json:"fingerprint"`
	Epoch       uint64   `json:"epoch"`
	Joining     []string `json:"joining"`
	Leaving     []string `json:"leaving"`
	Approved    []string `json:"approved"`
	Renewal     bool     `json:"renewal"` // it takes back a member that has lost its data
	// Stage is "approval", "ceremony", "confirmation" or "closing", in that order.
	Stage      string    `json:"stage"`
	WaitingFor []Awaited `json:"waiting_for"`
}

// Awaited is a member that has not done its part. Only a ceremony needs them all.
type Awaited struct {
	Name   string `json:"name"`
	Reason string `json:"reason,omitempty"`
}

// Copying reports whether the node, as a newcomer, is still copying history. A node of a release
// without epochs never is, although its status does not call the history complete. Nor is a
// released member, which has given up whatever it still lacked.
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
			Stage: stage, WaitingFor: []Awaited{},
		}
		for _, m := range waiting {
			proposal.WaitingFor = append(proposal.WaitingFor, Awaited(m))
		}
		s.Proposals, s.Closing = append(s.Proposals, proposal), s.Closing || p.ApprovalCert
	}
}

// explainMember adds what the engine of one epoch cannot know about a member.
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
