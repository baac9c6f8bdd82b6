package change

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// A Role is a node's relation to its epoch.
type Role uint8

// The roles.
const (
	Member   Role = iota // it has started the epoch
	Newcomer             // it waits for the epoch to end, and is a member of the next
	Rejoiner             // it has lost its data, asks for the renewal, and waits like a Newcomer
	Leaver               // the epoch was its last
	roles
)

// A Notice is a snapshot of everything that one node has to tell another about changes of members. Each
// notice replaces the previous one. So notices need no acknowledgement, and either side may restart at any
// moment.
type Notice struct {
	Role    Role
	Epoch   uint64
	Copying bool // the node is still copying the history, or the chain of epochs

	// These fields are about the sender's epoch. They are left empty if the recipient is not involved in that
	// epoch.
	ID            keys.GroupID
	Backs         *keys.Group
	Confirmations []Confirmation // the sender's own
	Awaits        keys.GroupID   // the successor whose ceremony the sender is in, or a spoiledID

	// These fields depend on the recipient's last notice. They give the proofs for successors of the recipient's
	// epoch, and say how that epoch has ended, if it has.
	Proofs []Proof
	End    *End
}

// An End tells how the recipient's epoch has ended.
type End struct {
	Of, Successor keys.GroupID
	// Outcome is the membership history as it was when the successor began. It is sent only to members of the
	// ended epoch or of its successor.
	Outcome *membership.History
	Settled bool // the epoch is served no longer, and its leavers are released
	Former  bool // the recipient is not in the latest epoch
}

// NoticeFor returns the notice for a peer. It may be sent only once the SavedState of the last Plan is on
// disk.
func (m *Machine) NoticeFor(to peer.ID) Notice {
	n := Notice{Role: m.role(), Epoch: m.at.Group.Epoch(), Copying: m.isCopying()}
	if m.isInvolved(to) {
		n.ID, n.Backs, n.Awaits = m.at.Group.ID(), m.backing, m.awaits
		for s := range m.candidates {
			if s.confirmation != nil {
				n.Confirmations = append(n.Confirmations, *s.confirmation)
			}
		}
	}
	if theirs := m.lastNotice[to]; theirs != nil {
		n.Proofs, n.End = m.proofsFor(to, theirs.Notice), m.endFor(to, theirs.Notice)
	}
	return n
}

// isInvolved reports whether a peer is a member of our epoch, or of a successor in our saved state.
func (m *Machine) isInvolved(id peer.ID) bool {
	for s := range m.candidates {
		if lists(s.Group, id) {
			return true
		}
	}
	return lists(m.at.Group, id)
}

// proofsFor returns the proofs to send to a peer: every approval certificate for a successor of the peer's
// epoch, and the key certificate of the successor that the peer backs or awaits.
func (m *Machine) proofsFor(to peer.ID, theirs Notice) (proofs []Proof) {
	for _, s := range m.saved.successors {
		concerned := lists(s.Group, to) || lists(s.Group.Predecessor(), to)
		wanted := s.IsApprovalCert() || s.Group.ID() == theirs.Awaits || isSame(s.Group, theirs.Backs)
		if s.Certificate != nil && s.follows(theirs.ID) && theirs.Role != Leaver && concerned && wanted {
			proofs = append(proofs, s.Proof)
		}
	}
	return proofs
}

func (m *Machine) endFor(to peer.ID, theirs Notice) *End {
	c, epoch := m.at.Membership, theirs.Epoch
	if c == nil || epoch >= c.Latest() || c.Epochs[epoch].ID != theirs.ID {
		return nil
	}
	end := &End{Of: theirs.ID, Successor: c.Epochs[epoch+1].ID, Settled: m.isSettled(epoch), Former: !c.Lists(c.Latest(), to)}
	if theirs.Role != Leaver && (c.Lists(epoch, to) || c.Lists(epoch+1, to)) {
		end.Outcome = c.Until(epoch + 1)
	}
	return end
}

func lists(g *keys.Group, id peer.ID) bool {
	_, listed := g.Number(id)
	return listed
}

func isSame(a, b *keys.Group) bool { return a != nil && b != nil && a.ID() == b.ID() }
