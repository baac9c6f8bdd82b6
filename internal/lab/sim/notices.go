package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	manager "github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
)

// noticeStreams models the streams on which a node exchanges notices about changes of members.
type noticeStreams struct {
	session      int // a number that distinguishes this run of the node from all others
	knows, seeks set
	posted       [check.People][]change.Notice // by recipient, oldest first
	online       set                           // the peers whose streams to this node are open
	places       [check.People]place
}

// A place is how far a node has read in one peer's notices.
type place struct{ session, count int }

// post makes each new notice available to its recipient.
func (n *node) post(posts []manager.Post) {
	n.knows, n.seeks = 0, 0
	for _, post := range posts {
		to := everyone().persons[post.To.ID]
		if n.knows |= only(to); post.To.Seek {
			n.seeks |= only(to)
		}
		if before := n.posted[to]; len(before) == 0 || !sameNotice(&before[len(before)-1], &post.Notice) {
			n.w.activity++
			n.posted[to] = append(before, post.Notice)
			n.w.observeNotice(n, to, &post.Notice)
		}
	}
	n.online &= n.knows // the core has forgotten the other peers
}

// observeNotice shows a correct node's notice to the checker and to the coalition.
func (w *world) observeNotice(from *node, to int, notice *change.Notice) {
	if notice.ID != (keys.GroupID{}) {
		e := w.epochs[notice.ID]
		w.checker.Told(from.id, to, e.Epoch, e.invited)
	}
	for _, c := range notice.Confirmations {
		w.epochs[c.Successor].confirmed |= only(from.id)
	}
	for _, p := range notice.Proofs {
		e := w.epochs[p.Group.ID()]
		w.checker.Told(from.id, to, e.Parent, e.Members)
	}
	if end := notice.End; end != nil && end.Outcome != nil {
		e := w.epochs[end.Outcome.Epochs[end.Outcome.Latest()].ID]
		w.checker.Told(from.id, to, e.Parent, e.Members)
	}
}

// listen reads the peers' notices. It often reads them late, and may skip some.
func (n *node) listen() {
	w := n.w
	for person := range n.knows.All {
		switch other := w.nodes[person]; {
		case w.faulty.Has(person):
			w.coalition.address(person, n)
		case other == nil || w.faults.stalls(n.id, person, notices):
		case !other.knows.Has(n.id) || !other.seeks.Has(n.id) && !n.seeks.Has(person):
			n.lose(person)
		default:
			n.readFrom(other)
		}
	}
}

func (n *node) readFrom(other *node) {
	w, at, posted := n.w, &n.places[other.id], other.posted[n.id]
	open := n.online.Has(other.id) && at.session == other.session
	if open && at.count == len(posted) || !w.chance(w.faults.speed) {
		return
	}
	count := len(posted)
	if open && !w.chance(w.faults.speed) {
		count -= w.IntN(count - at.count)
	}
	*at = place{other.session, count}
	n.hear(other.id, posted[count-1])
}

func (n *node) hear(from int, notice change.Notice) {
	if w := n.w; w.real {
		notice = mustValue(w.codec.DecodeNotice(peerID(from), w.codec.EncodeNotice(notice)))
	}
	n.online |= only(from)
	n.notify(manager.Heard{From: peerID(from), Notice: notice})
}

func (n *node) lose(person int) {
	if n.online.Has(person) {
		n.online &^= only(person)
		n.notify(manager.Lost{Peer: peerID(person)})
	}
}

// sameNotice reports whether two notices would have the same encoding, without encoding them.
func sameNotice(a, b *change.Notice) bool {
	return a.Role == b.Role && a.Epoch == b.Epoch && a.Copying == b.Copying && a.ID == b.ID && a.Awaits == b.Awaits &&
		sameGroup(a.Backs, b.Backs) && slices.Equal(a.Confirmations, b.Confirmations) && sameEnd(a.End, b.End) &&
		slices.EqualFunc(a.Proofs, b.Proofs, func(p, q change.Proof) bool {
			return sameGroup(p.Group, q.Group) && p.IsApprovalCert() == q.IsApprovalCert()
		})
}

func sameGroup(a, b *keys.Group) bool { return a == b || a != nil && b != nil && a.ID() == b.ID() }

func sameEnd(a, b *change.End) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Of == b.Of && a.Successor == b.Successor && a.Settled == b.Settled && a.Former == b.Former &&
		(a.Outcome == nil) == (b.Outcome == nil)
}
