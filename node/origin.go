package node

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/store"
)

var (
	// ErrOtherGroup means that [Query.Group] is not this node's group. The cursor was saved in another group,
	// and says nothing about the messages here.
	ErrOtherGroup = errors.New("the cursor is from another group")
	// ErrOtherOrigin means that [Query.Origin] is not this node's origin. The index was saved elsewhere, and
	// would lead to other messages here.
	ErrOtherOrigin = errors.New("the index is from another node, or from before this one rejoined its group")
)

// Origin returns a text that identifies this node's order of delivery. A saved index is valid only at a node
// with the same origin, so save the origin beside an index, and pass it back as [Query.Origin].
//
// The origin stays the same through restarts and changes of members. It is different at every other member,
// in every other group, and after [Rejoin].
func (n *Node) Origin() string {
	return n.store.Membership().Epochs[n.store.Summary().Since].ID.String() + "/" + n.ID().String()
}

func lastingID(s *store.Store) string { return s.Membership().Epochs[0].ID.String() }

// ValidateAt is like [Query.Validate], and also checks Group and Origin against a node's [Status.LastingID]
// and [Node.Origin]. [Node.Read] makes this check by itself.
func (q Query) ValidateAt(group, origin string) error {
	switch {
	case q.Group != "" && q.Group != group:
		return fmt.Errorf("%w: it names the group %.80q, and this node's is %q; read at a member of that group, or start without the cursor",
			ErrOtherGroup, q.Group, group)
	case q.Origin != "" && q.Origin != origin:
		return fmt.Errorf("%w: its origin is %.160q, and this node's is %q; resume from a cursor, or start without the index",
			ErrOtherOrigin, q.Origin, origin)
	}
	return q.Validate()
}
