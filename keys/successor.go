package keys

import (
	"crypto/rand"
	"fmt"
)

// A lineage places a group in its line of epochs. That of epoch 0 is zero.
type lineage struct {
	epoch          uint64
	first, follows GroupID
}

// Epoch returns how many changes of members have led to this list.
func (g *Group) Epoch() uint64 { return g.lineage.epoch }

// FirstID returns the ID of epoch 0, which names the group through all its changes.
func (g *Group) FirstID() GroupID {
	if g.Epoch() == 0 {
		return g.id
	}
	return g.lineage.first
}

// Predecessor returns the epoch before this one. It is nil for epoch 0, and for a group
// that was itself got this way, as a group file looks back only one step.
func (g *Group) Predecessor() *Group { return g.predecessor }

// Successor returns a next epoch with the given members. It draws a random salt, so no
// two calls make the same one.
func (g *Group) Successor(members []Member) (*Group, error) {
	var salt [32]byte
	rand.Read(salt[:])
	next, err := newGroup(latestProtocol, g.name, salt, members, g.lineageOfNext())
	if err != nil {
		return nil, err
	}
	next.predecessor = g.withoutPredecessor()
	if err := next.checkNames(); err != nil {
		return nil, err
	}
	return next, nil
}

// Renewal returns the one successor that every member can work out for itself. It has
// the same members, and lets one that lost its disk come back.
func (g *Group) Renewal() *Group {
	next := &Group{
		protocol: latestProtocol, name: g.name, salt: tagRenewal.hash(g.id[:]), members: g.members,
		lineage: g.lineageOfNext(), predecessor: g.withoutPredecessor(),
	}
	next.id = next.hash()
	return next
}

func (g *Group) lineageOfNext() lineage {
	return lineage{epoch: g.Epoch() + 1, first: g.FirstID(), follows: g.id}
}

// withoutPredecessor keeps a long line of epochs from staying in memory.
func (g *Group) withoutPredecessor() *Group {
	last := *g
	last.predecessor = nil
	return &last
}

func (g *Group) checkNames() error {
	for _, m := range g.members {
		if i, ok := g.predecessor.Number(m.ID); ok && g.predecessor.members[i].Name != m.Name {
			return fmt.Errorf("peer %s is the member %s, and cannot become %s: a peer ID keeps its name for good", m.ID, g.predecessor.members[i].Name, m.Name)
		}
	}
	return nil
}
