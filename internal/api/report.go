package api

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// Report is the answer to GET /v1/status.
type Report struct {
	node.Status
	Ceremony *Ceremony `json:"ceremony,omitempty"` // nil once the node has joined
}

// Ceremony says how far a key ceremony has come.
type Ceremony struct {
	Members    int       `json:"members"`
	Deals      int       `json:"deals"`
	Signatures int       `json:"signatures"`
	Waiting    []Awaited `json:"waiting"`
	// Change is set instead while the node waits for the change that lets it in.
	Change string `json:"change,omitempty"`
}

// Awaited is a member whose part in the ceremony is missing.
type Awaited struct {
	Name   string `json:"name"`
	Reason string `json:"reason,omitempty"`
}

func (c *Ceremony) String() string {
	if c.Change != "" {
		return c.Change
	}
	text := fmt.Sprintf("key ceremony: %d of %d deals, %d of %d signatures", c.Deals, c.Members, c.Signatures, c.Members)
	var names []string
	for _, m := range c.Waiting {
		names = append(names, m.Name)
	}
	if len(names) > 0 {
		text += "; waiting for " + display.List(names)
	}
	return text
}

// Refusal tells a client that wants messages why there are none yet.
func (c *Ceremony) Refusal() error {
	return fmt.Errorf("%w (%s); 'bcrb-node status --wait 10m' waits until it is ready", ErrStarting, c)
}

func joiningReport(g *keys.Group, self peer.ID, p node.JoinProgress) *Report {
	r := &Report{
		Status: node.Status{
			Group: g.Name(), GroupID: g.ID().String(), LastingID: g.FirstID().String(), Fingerprint: g.Fingerprint(),
			ID: self, Addrs: []string{}, Starting: true, Quorum: g.Threshold(),
			Epoch: g.Epoch(), Protocol: g.Protocol(), Rejoining: []string{}, Notes: []string{}, Proposals: []node.Proposal{},
			CopyWaitingFor: []string{},
		},
		Ceremony: &Ceremony{Members: p.Members, Deals: p.Deals, Signatures: p.Signatures, Waiting: []Awaited{}, Change: p.Change},
	}
	for _, addr := range p.Addrs {
		r.Addrs = append(r.Addrs, addr.String())
	}
	for _, m := range p.Waiting {
		r.Ceremony.Waiting = append(r.Ceremony.Waiting, Awaited{m.Name, m.Reason})
	}
	for _, m := range g.Members() {
		isSelf := m.ID == self
		if isSelf {
			r.Name = m.Name
		}
		r.Members = append(r.Members, node.MemberStatus{Name: m.Name, ID: m.ID, Self: isSelf, Online: isSelf})
	}
	return r
}
