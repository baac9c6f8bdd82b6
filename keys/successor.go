package keys

import "fmt"

// A lineage gives an epoch's number, the ID of epoch 0 (first) and the ID of the previous epoch (follows).
// Epoch 0 has the zero lineage.
type lineage struct {
	epoch          uint64
	first, follows GroupID
}

// Epoch returns the number of this epoch. A new group is at epoch 0, and each successor adds one.
func (g *Group) Epoch() uint64 { return g.lineage.epoch }

// FirstID returns the ID of epoch 0. That is the group's lasting ID, which names it through all its changes.
func (g *Group) FirstID() GroupID {
	if g.Epoch() == 0 {
		return g.id
	}
	return g.lineage.first
}

// Follows returns the ID of the epoch before this one. It is zero for epoch 0.
func (g *Group) Follows() GroupID { return g.lineage.follows }

// Predecessor returns the epoch before this one, or nil for epoch 0. It also returns nil for a group that was
// itself returned by Predecessor, because a group file describes only one earlier epoch.
func (g *Group) Predecessor() *Group { return g.predecessor }

// Successor returns a possible next epoch with the given members, and with g's order. It adds a random salt,
// so no two calls return the same successor.
func (g *Group) Successor(members []Member) (*Group, error) {
	return g.SuccessorWithOrder(members, g.Order())
}

// SuccessorWithOrder is like [Group.Successor], but the successor has the given order.
func (g *Group) SuccessorWithOrder(members []Member, order Order) (*Group, error) {
	next, err := newSaltedGroup(order, g.name, members, g.lineageOfNext())
	if err != nil {
		return nil, err
	}
	next.predecessor = g.withoutPredecessor()
	if err := next.checkNames(); err != nil {
		return nil, err
	}
	return next, nil
}

// Renewal returns the one successor that every member can compute by itself. It has the same members and the
// same order as g. The group uses it to take back a member that has lost its data.
func (g *Group) Renewal() *Group {
	next := &Group{
		protocol: g.Order().protocol(), name: g.name, salt: tagRenewal.hash(g.id[:]), members: g.members,
		lineage: g.lineageOfNext(), predecessor: g.withoutPredecessor(),
	}
	next.id = next.hash()
	return next
}

func (g *Group) lineageOfNext() lineage {
	return lineage{epoch: g.Epoch() + 1, first: g.FirstID(), follows: g.id}
}

// withoutPredecessor returns a copy of g that does not point to its predecessor, so that a long chain of
// epochs does not stay in memory.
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
