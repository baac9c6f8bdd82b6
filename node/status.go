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
	Name        string   `json:"name"` // this member's
	ID          peer.ID  `json:"id"`
	Addrs       []string `json:"addrs"`

	// LastingID identifies the group for as long as it exists, whereas GroupID changes with
	// every epoch. It is the first epoch's ID. Store it beside a cursor or other saved state.
	// It is empty only in the status of a node that runs an earlier release.
	LastingID string `json:"lasting_id,omitempty"`

	// Ready means that the node can deliver: it runs, has started, and at least
	// Quorum members are online, itself included.
	Ready bool `json:"ready"`
	// Starting means that too few members have shaken hands since Open for the node
	// to be sure that its store is current. Publish waits meanwhile.
	Starting bool `json:"starting"`
	Quorum   int  `json:"quorum"`

	Delivered uint64 `json:"delivered"` // the index of the last message
	Oldest    uint64 `json:"oldest"`    // the index of the first one kept
	Published uint64 `json:"published"` // the seq of our last accepted message; see [Node.AwaitDelivery] for when it falls
	Pending   uint64 `json:"pending"`   // our accepted messages that are not delivered yet; if Left, those that are lost

	// BlockedVotes counts votes that wait for their causes to be committed here.
	BlockedVotes int   `json:"blocked_votes"`
	DiskBytes    int64 `json:"disk_bytes"`
	Retain       int64 `json:"retain"` // zero if all history is kept

	Members []MemberStatus `json:"members"` // in the order of their peer IDs

	// Epoch counts the changes of members. The group's ID, its fingerprint and its members
	// are those of this epoch, which for a member that has left is its last.
	Epoch      uint64 `json:"epoch"`
	SinceEpoch uint64 `json:"since_epoch"` // the one in which this node's indexes began
	Protocol   int    `json:"protocol"`    // this epoch's version; topics and times need 2
	// HistoryComplete is false while a newcomer copies the history, and Oldest falls. It
	// stays false for a member that was removed and released before it had finished.
	HistoryComplete bool `json:"history_complete"`
	// Uncopied counts the messages from before this member came that it has not copied.
	// Once the copying is over, this node will never have them.
	Uncopied uint64 `json:"uncopied"`
	// CopyWaitingFor names the members without whose history the copying cannot go on.
	// See [Node.CopyWithout].
	CopyWaitingFor []string `json:"copy_waiting_for"`
	// Unproven counts the copied batches whose place too few members bore out.
	Unproven uint64 `json:"unproven"`

	// Switching means that the node is not ready only because the members are moving to the
	// next epoch. A quorum of them is online.
	Switching bool `json:"switching"`

	Proposals []Proposal `json:"proposals"`
	Closing   bool       `json:"closing"`   // a change is taking effect, and Publish waits
	Rejoining []string   `json:"rejoining"` // the members that ask to come back
	Left      bool       `json:"left"`
	Released  bool       `json:"released"` // it has left, and no member needs it any more
	Notes     []string   `json:"notes"`    // on all of these, for people
}

// MemberStatus describes one member, which may be the node itself.
type MemberStatus struct {
	Name string  `json:"name"`
	ID   peer.ID `json:"id"`
	Self bool    `json:"self"`

	// Online means that we follow its log and it follows ours.
	Online  bool   `json:"online"`
	Addr    string `json:"addr,omitempty"`    // where it is connected
	Problem string `json:"problem,omitempty"` // why it is not online, or what else is wrong

	Delivered uint64 `json:"delivered"` // the seq of its last message delivered here
	Lag       uint64 `json:"lag"`       // batches committed here that it has not ACKed
	Ahead     uint64 `json:"ahead"`     // frames that it says it has sent, and we have not read
	// HeldBytes is how much history over Retain is kept because it lacks the oldest.
	HeldBytes int64 `json:"held_bytes"`

	// HeldBack says why this node has delayed its votes for the member's batches within the
	// last second: "member_rate" (see [WithMemberRate]), "fair_share" if the node is
	// congested and the member sends much more than the others, or "equivocation" if no rate
	// is set and the member has shown two batches for one slot. Otherwise it is empty.
	HeldBack string `json:"held_back,omitempty"`

	// Faults counts provable misbehaviour since this node was opened. It is zero for
	// every correct member.
	Faults    uint64 `json:"faults"`
	LastFault string `json:"last_fault,omitempty"`
}

// Status reports on the node. For one that has stopped, Ready is false and only
// what was on disk is filled in.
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
		Epoch: g.Epoch(), Protocol: g.Protocol(), SinceEpoch: summary.Since, Unproven: summary.Unproven,
		HistoryComplete: !summary.Copying && !summary.Abandoned, CopyWaitingFor: []string{},
	}
	for _, count := range n.store.Uncopied() {
		s.Uncopied += count
	}
	c := n.store.Membership() // which is no older than the summary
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
