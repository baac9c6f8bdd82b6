package epochs

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/keys"
)

// A board holds a node's notice streams.
type board struct {
	session      int // tells this run of the node from all others
	knows, seeks set
	posted       [judge.People][]change.Notice // by recipient, oldest first
	online       set                           // whose stream to us is open
	places       [judge.People]place
}

// A place is how far we have read in a peer's notices.
type place struct{ session, count int }

// post tells each contact its notice.
func (n *node) post() {
	n.knows, n.seeks = 0, 0
	for id, contact := range n.machine.Contacts() {
		person := everyone().persons[id]
		n.knows |= only(person)
		if contact.Seek {
			n.seeks |= only(person)
		}
	}
	n.online &= n.knows // the machine has forgotten the rest
	for to := range n.knows.All {
		notice, before := n.machine.NoticeFor(peerID(to)), n.posted[to]
		if len(before) == 0 || !sameNotice(&before[len(before)-1], &notice) {
			n.posted[to] = append(before, notice)
			n.w.witness(n, to, &notice)
		}
	}
}

// witness shows a correct node's notice to the judge and the coalition.
func (w *world) witness(from *node, to int, notice *change.Notice) {
	if notice.ID != (keys.GroupID{}) {
		e := w.epochs[notice.ID]
		w.judge.Told(from.id, to, e.Epoch, e.invited)
	}
	for _, c := range notice.Confirmations {
		w.epochs[c.Successor].confirmed |= only(from.id)
	}
	for _, p := range notice.Proofs {
		e := w.epochs[p.Group.ID()]
		w.judge.Told(from.id, to, e.Parent, e.Members)
	}
	if end := notice.End; end != nil && end.Outcome != nil {
		e := w.epochs[end.Outcome.Epochs[end.Outcome.Latest()].ID]
		w.judge.Told(from.id, to, e.Parent, e.Members)
	}
}

// listen takes the peers' notices, often late and not always all of them.
func (n *node) listen() (moved bool) {
	w := n.w
	for person := range n.knows.All {
		other := w.nodes[person]
		switch {
		case w.faulty.Has(person):
			moved = w.coalition.address(person, n) || moved
		case other == nil || w.sky.stalls(n, other, notices):
		case !other.knows.Has(n.id) || !other.seeks.Has(n.id) && !n.seeks.Has(person):
			moved = n.lose(person) || moved
		default:
			moved = n.readFrom(other) || moved
		}
	}
	return moved
}

func (n *node) readFrom(other *node) bool {
	w, at, posted := n.w, &n.places[other.id], other.posted[n.id]
	open := n.online.Has(other.id) && at.session == other.session
	if open && at.count == len(posted) || !w.chance(w.sky.speed) {
		return false
	}
	count := len(posted)
	if open && !w.chance(w.sky.speed) {
		count -= w.IntN(count - at.count)
	}
	*at = place{other.session, count}
	n.hear(other.id, posted[count-1])
	return true
}

func (n *node) hear(from int, notice change.Notice) {
	if w := n.w; w.real {
		notice = sure(w.codec.DecodeNotice(peerID(from), w.codec.EncodeNotice(notice)))
	}
	n.machine.Hear(peerID(from), notice)
	n.online, n.due = n.online|only(from), true
}

func (n *node) lose(person int) bool {
	if !n.online.Has(person) {
		return false
	}
	n.machine.Lose(n.w.now, peerID(person))
	n.online, n.due = n.online&^only(person), true
	return true
}

// sameNotice stands in for comparing their bytes.
func sameNotice(a, b *change.Notice) bool {
	return a.Role == b.Role && a.Epoch == b.Epoch && a.Copying == b.Copying && a.ID == b.ID && a.Awaits == b.Awaits &&
		sameGroup(a.Backs, b.Backs) && slices.Equal(a.Confirmations, b.Confirmations) && sameEnd(a.End, b.End) &&
		slices.EqualFunc(a.Proofs, b.Proofs, func(p, q change.Proof) bool {
			return sameGroup(p.Group, q.Group) && p.IsMandate() == q.IsMandate()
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
