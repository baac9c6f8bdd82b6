package node

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/engine"
)

// Status is a snapshot of a node and of the group as that node sees it.
type Status struct {
	Group       string   `json:"group"` // the group's name
	GroupID     string   `json:"group_id"`
	Fingerprint string   `json:"fingerprint"`
	Name        string   `json:"name"` // this member's
	ID          peer.ID  `json:"id"`
	Addrs       []string `json:"addrs"`

	// Ready means that the node can deliver: it runs, has started, and at least
	// Quorum members are online, itself included.
	Ready bool `json:"ready"`
	// Starting means that too few members have shaken hands since Open for the node
	// to be sure that its store is current. Publish waits meanwhile.
	Starting bool `json:"starting"`
	Quorum   int  `json:"quorum"`

	Delivered uint64 `json:"delivered"` // the index of the last message
	Oldest    uint64 `json:"oldest"`    // the index of the first one kept
	Published uint64 `json:"published"` // the seq of our last accepted message
	Pending   uint64 `json:"pending"`   // our accepted messages that are not delivered here yet

	// BlockedVotes counts votes that wait for their causes to be committed here.
	BlockedVotes int   `json:"blocked_votes"`
	DiskBytes    int64 `json:"disk_bytes"`
	Retain       int64 `json:"retain"` // zero if all history is kept

	Members []MemberStatus `json:"members"` // in the order of their peer IDs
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

	// Faults counts provable misbehaviour since this node was opened. It is zero for
	// every correct member.
	Faults    uint64 `json:"faults"`
	LastFault string `json:"last_fault,omitempty"`
}

// Status reports on the node. For one that has stopped, Ready is false and only
// what was on disk is filled in.
func (n *Node) Status() Status {
	summary, self := n.store.Summary(), n.ring.Self()
	s := Status{
		Group: n.group.Name(), GroupID: n.group.ID().String(), Fingerprint: n.group.Fingerprint(),
		Name: n.ring.Identity().Name(), ID: n.ID(), Addrs: []string{}, Quorum: n.group.Threshold(),
		Delivered: summary.Delivered, Oldest: summary.Oldest, Published: summary.Published,
		Pending:   summary.Published - min(summary.Senders[self].Seq, summary.Published),
		DiskBytes: n.store.DiskBytes(), Retain: n.retain,
	}
	for number, member := range n.group.Members() {
		faults, last := n.engine.Faults(number)
		s.Members = append(s.Members, MemberStatus{
			Name: member.Name, ID: member.ID, Self: number == self,
			Delivered: summary.Senders[number].Seq, Faults: faults, LastFault: string(last),
		})
	}
	view, err := n.engine.View()
	if err != nil {
		return s
	}
	for _, addr := range n.Addrs() {
		s.Addrs = append(s.Addrs, addr.String())
	}
	online := 0
	for number := range s.Members {
		m := &s.Members[number]
		m.add(view.Members[number])
		if m.Online {
			online++
		}
	}
	s.Starting, s.BlockedVotes = view.Starting, view.BlockedVotes
	s.Ready = !s.Starting && online >= s.Quorum && n.Err() == nil
	return s
}

func (m *MemberStatus) add(v engine.MemberView) {
	m.Online = m.Self || v.Following && v.Serving && !v.Silent
	m.Problem, m.Lag, m.Ahead, m.HeldBytes = v.Problem, v.Lag, v.Ahead, v.HeldBytes
	if v.Following {
		m.Addr = v.Addr.String()
	}
	if !m.Online && m.Problem == "" {
		m.Problem = "connected, but not following our log"
	}
}
