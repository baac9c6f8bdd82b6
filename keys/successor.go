package keys

import (
	"crypto/rand"
	"fmt"
)

// A descent places a group in its line of epochs. That of epoch 0 is zero.
type descent struct {
	epoch          uint64
	first, follows GroupID
}

// Epoch returns how many changes of members have led to this list.
func (g *Group) Epoch() uint64 { return g.descent.epoch }

// FirstID returns the ID of epoch 0, which names the group through all its changes.
func (g *Group) FirstID() GroupID {
	if g.Epoch() == 0 {
		return g.id
	}
	return g.descent.first
}

// Predecessor returns the epoch before this one. It is nil for epoch 0, and for a group
// that was itself got this way, as a group file looks back only one step.
func (g *Group) Predecessor() *Group { return g.predecessor }

// Successor returns a next epoch with the given members. It draws a random salt, so no
// two calls make the same one.
func (g *Group) Successor(members []Member) (*Group, error) {
	var salt [32]byte
	rand.Read(salt[:])
	next, err := newGroup(latestProtocol, g.name, salt, members, g.descentOfNext())
	if err != nil {
		return nil, err
	}
	next.predecessor = g.alone()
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
		descent: g.descentOfNext(), predecessor: g.alone(),
	}
	next.id = next.hash()
	return next
}

func (g *Group) descentOfNext() descent {
	return descent{epoch: g.Epoch() + 1, first: g.FirstID(), follows: g.id}
}

// alone keeps a long line of epochs from staying in memory.
func (g *Group) alone() *Group {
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
