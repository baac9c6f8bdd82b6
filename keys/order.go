package keys

import "fmt"

// An Order says how far the members of an epoch agree on the order of its messages.
type Order string

const (
	// CausalOrder is the default. Every member delivers a message after all that its sender had delivered
	// before sending it. Concurrent messages may have different indexes at different members.
	CausalOrder Order = "causal"
	// TotalOrder also gives each message the same index at every member, and fixes a message's place before
	// anyone but its sender can read it. An epoch with this order is called ordered.
	TotalOrder Order = "total"
)

// MaxOrderedMembers is the size of the largest group with [TotalOrder]. The work of agreeing on the order
// grows with the cube of the number of members.
const MaxOrderedMembers = 32

// OrderOf returns the order of an epoch that has the given protocol version. For a version that is newer than
// this release, it returns "unknown". A replica or a verifier can meet such an epoch, but a member cannot.
func OrderOf(protocol int) Order {
	switch {
	case protocol < orderedProtocol:
		return CausalOrder
	case protocol == orderedProtocol:
		return TotalOrder
	}
	return "unknown"
}

// Check returns an error unless o is [CausalOrder] or [TotalOrder].
func (o Order) Check() error {
	if o != CausalOrder && o != TotalOrder {
		return fmt.Errorf("%.80q is not an order; choose %s or %s", string(o), CausalOrder, TotalOrder)
	}
	return nil
}

// protocol returns the protocol version of a new epoch with this order.
func (o Order) protocol() int {
	if o == TotalOrder {
		return orderedProtocol
	}
	return causalProtocol
}

// Order returns the order in which this epoch delivers its messages.
func (g *Group) Order() Order { return OrderOf(g.protocol) }

// Ordered reports whether this epoch has [TotalOrder].
func (g *Group) Ordered() bool { return g.Order() == TotalOrder }
