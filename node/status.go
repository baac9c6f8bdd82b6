package node

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/keys"
)

// Status is a snapshot of a node and of the group as that node sees it.
type Status struct {
	Group       string   `json:"group"` // the group's name
	GroupID     string   `json:"group_id"`
	Fingerprint string   `json:"fingerprint"`
	Name        string   `json:"name"` // this member's name
	ID          peer.ID  `json:"id"`
	Addrs       []string `json:"addrs"`

	// LastingID identifies the group for as long as it exists, whereas GroupID changes with every epoch. It
	// is the GroupID of epoch 0. Save it beside a cursor or other state. It is empty only in the status of a
	// node that runs an earlier release.
	LastingID string `json:"lasting_id,omitempty"`

	// Ready means that the node can deliver: it is running, it is past Starting, and at least Quorum members
	// are online, counting itself.
	Ready bool `json:"ready"`
	// Starting means that the node is still checking that its store is up to date, and not a restored backup.
	// Only other members can tell it that, and it has heard from too few of them since Open. Publish waits
	// meanwhile.
	Starting bool `json:"starting"`
	Quorum   int  `json:"quorum"`

	Delivered uint64 `json:"delivered"` // the index of the last message
	Oldest    uint64 `json:"oldest"`    // the index of the oldest message that is kept
	Published uint64 `json:"published"` // the seq of this member's last accepted message; it can fall, see [Node.AwaitDelivery]
	Pending   uint64 `json:"pending"`   // this member's accepted messages that are not delivered yet; if Left, those that are lost

	// BlockedVotes counts the votes that this node has received but cannot count yet, because it has not
	// committed the batches that must come before them.
	BlockedVotes int   `json:"blocked_votes"`
	DiskBytes    int64 `json:"disk_bytes"`
	Retain       int64 `json:"retain"` // zero if all history is kept

	Members []MemberStatus `json:"members"` // in the order of their peer IDs

	// Epoch is the number of the present epoch, which counts the changes of members from 0. GroupID,
	// Fingerprint and Members describe this epoch. At a member that has been removed, it is the last epoch
	// that the member was in.
	Epoch      uint64 `json:"epoch"`
	SinceEpoch uint64 `json:"since_epoch"` // the epoch in which this node joined, or last rejoined
	Protocol   int    `json:"protocol"`    // this epoch's protocol version; topics and times need 2 or more
	// Order is this epoch's order. With [keys.TotalOrder], each of the epoch's messages has the same index at
	// every member.
	Order keys.Order `json:"order,omitempty"`
	// HistoryComplete is false while a newcomer copies the history. Oldest falls as the copying proceeds.
	// HistoryComplete stays false at a member that was removed and released before it had finished copying.
	HistoryComplete bool `json:"history_complete"`
	// Uncopied counts the messages from before this member joined that it has not copied. If any remain when
	// the copying is over, this node will never have them.
	Uncopied uint64 `json:"uncopied"`
	// CopyWaitingFor names the members that a newcomer is waiting for, because it cannot go on copying the
	// history without them. See [Node.CopyWithout].
	CopyWaitingFor []string `json:"copy_waiting_for"`
	// Unproven counts the copied batches whose position in the order too few members confirmed. Their content
	// is still certain.
	Unproven uint64 `json:"unproven"`

	// Switching means that the node is not ready only because the members are moving to the
	// next epoch. A quorum of them is online.
	Switching bool `json:"switching"`

	Proposals []Proposal `json:"proposals"`
	Closing   bool       `json:"closing"`   // the members are ending this epoch, and Publish waits
	Rejoining []string   `json:"rejoining"` // the members that ask to rejoin
	Left      bool       `json:"left"`
	Released  bool       `json:"released"` // this member has been removed, and no other member needs it any more
	Notes     []string   `json:"notes"`    // explanations of the fields above, as text for people

	// Replica is nil at a member. See [Replica.Status] for what the other fields mean at a replica.
	Replica *ReplicaStatus `json:"replica,omitempty"`
}

// MemberStatus describes one member, which may be the node itself.
type MemberStatus struct {
	Name string  `json:"name"`
	ID   peer.ID `json:"id"`
	Self bool    `json:"self"`

	// Online means that this node is reading the member's log, and the member is reading this node's log. A
	// member's log is the stream of all its batches and votes.
	Online  bool   `json:"online"`
	Addr    string `json:"addr,omitempty"`    // the address at which the member is connected
	Problem string `json:"problem,omitempty"` // why the member is not online, or what else is wrong

	Delivered uint64 `json:"delivered"` // the seq of the member's last message that is delivered here
	Lag       uint64 `json:"lag"`       // batches committed here that the member has not acknowledged
	Ahead     uint64 `json:"ahead"`     // entries that the member says its log has, and this node has not read
	// HeldBytes is how much history this node keeps beyond Retain because the member does not have the oldest
	// messages yet.
	HeldBytes int64 `json:"held_bytes"`

	// HeldBack says why this node has delayed its votes for the member's batches within the last second. It
	// is empty if the node has delayed none. The reasons are:
	//   - "member_rate": the member exceeds the limit of [WithMemberRate].
	//   - "fair_share": the node is overloaded, and the member sends much more than the others.
	//   - "equivocation": no rate is set, and the member has shown two different batches for one slot.
	HeldBack string `json:"held_back,omitempty"`

	// Faults counts the times that the member has provably broken the protocol since this node was opened. It
	// is zero for every correct member.
	Faults    uint64 `json:"faults"`
	LastFault string `json:"last_fault,omitempty"`
}

// Status returns a snapshot of the node. If the node has stopped, Ready is false, and only the fields that
// come from its disk are filled in.
func (n *Node) Status() Status {
	state := n.manager.State()
	s := n.storedStatus(state.Group)
	var view engine.View
	running := state.Engine != nil
	if running {
		var err error
		view, err = state.Engine.View()
		running = err == nil
	}
	n.addChanges(&s, state, view.Unheard)
	n.addOwn(&s, state)
	if n.Err() == nil {
		for _, addr := range n.network.Addrs() {
			s.Addrs = append(s.Addrs, addr.String())
		}
	}
	if !running {
		return s
	}
	online := 0
	for number := range s.Members {
		m := &s.Members[number]
		m.add(view.Members[number])
		n.explainMember(m, number, state)
		if m.Online {
			online++
		}
	}
	s.Starting, s.BlockedVotes = view.Starting, view.BlockedVotes
	s.Ready = !s.Starting && !s.Left && online >= s.Quorum && n.Err() == nil
	s.Switching = !s.Ready && n.Err() == nil && state.Switching()
	return s
}

func (n *Node) storedStatus(g *keys.Group) Status {
	summary := n.store.Summary()
	s := Status{
		Group: g.Name(), GroupID: g.ID().String(), LastingID: g.FirstID().String(), Fingerprint: g.Fingerprint(),
		Name: n.identity.Name(), ID: n.ID(), Addrs: []string{}, Quorum: g.Threshold(),
		Delivered: summary.Delivered, Oldest: summary.Oldest, Published: summary.Published,
		Pending:   summary.Published - min(summary.Own, summary.Published),
		DiskBytes: n.store.DiskBytes(), Retain: n.retain,
		Epoch: g.Epoch(), Protocol: g.Protocol(), Order: g.Order(), SinceEpoch: summary.Since, Unproven: summary.Unproven,
		HistoryComplete: !summary.Copying && !summary.Abandoned, CopyWaitingFor: []string{},
	}
	for _, count := range n.store.Uncopied() {
		s.Uncopied += count
	}
	c := n.store.Membership() // read after the summary, so it includes the summary's epoch
	ended := c.Seqs()
	for _, member := range g.Members() {
		m := MemberStatus{Name: member.Name, ID: member.ID, Self: member.ID == s.ID}
		if number, present := c.Number(summary.Epoch, member.ID); present {
			m.Delivered = summary.Senders[number].Seq
		} else if author, known := c.Author(member.ID); known {
			m.Delivered = ended[author]
		}
		faults, last := n.faults.Of(member.ID)
		m.Faults, m.LastFault = faults, string(last)
		s.Members = append(s.Members, m)
	}
	return s
}

func (m *MemberStatus) add(v engine.MemberView) {
	m.Online = m.Self || v.Following && v.Serving && !v.Silent
	m.Problem, m.Lag, m.Ahead, m.HeldBytes = v.Problem, v.Lag, v.Ahead, v.HeldBytes
	m.HeldBack = string(v.HeldBack)
	if v.Following {
		m.Addr = v.Addr.String()
	}
	if !m.Online && m.Problem == "" {
		m.Problem = "connected, but not following our log"
	}
}
