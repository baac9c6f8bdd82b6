package sim

import (
	"math/bits"
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	manager "github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// maxSize is the most members that an epoch may have. It is small to keep runs cheap, but seven members are
// just enough for two of them to be faulty.
const maxSize = 7

// operate lets the operators act at random in the latest epoch.
func (w *world) operate() {
	e := w.latest
	switch {
	case w.chance(w.lossChance):
		w.injectLoss(pick(w.rng, w.present...))
	case w.chance(0.3):
		w.switchOffIfReleased(pick(w.rng, w.present...))
	}
	for _, n := range w.present { // just after signing a key is the worst moment to lose a disk
		if w.lossChance > 0 && n.sharesIn(e.preferred) && w.chance(w.lossChance) {
			w.injectLoss(n)
		}
	}
	if e.Number >= w.changes {
		return
	}
	// If the coalition holds back an approval certificate, the operators see a proposal that hangs, and make
	// another.
	hangs := w.coalition.hoards && w.coalition.hasApprovalCert(e.preferred) && e.stoppedFor == nil && len(e.proposals) < 5
	waits := e.preferred.Renewal && (w.lostIn(e) != 0 || w.asking)
	if hangs || e.preferred.Renewal && !waits || w.chance(w.rivalry) && len(e.proposals) < 5 {
		w.propose(w.nextMembers(e))
	}
	for person := range e.unasked.All {
		if n := w.nodes[person]; n != nil && w.chance(0.6) && n.approve(e.preferred) {
			e.unasked &^= only(person)
		}
	}
	if n := pick(w.rng, w.present...); w.chance(w.rivalry) && n.group == e && e.Members.Has(n.id) && !e.unasked.Has(n.id) {
		n.withdraw()
		e.unasked |= only(n.id) // so that it approves again later
	}
}

// nextMembers chooses a successor's members.
func (w *world) nextMembers(e *epoch) set {
	stay := e.Members &^ w.dead
	if behind := w.behind(e); behind != 0 && w.chance(0.9) {
		stay &^= behind
		if members := w.resize(stay, e.size()); w.tolerates(members) {
			return members
		}
	}
	for range 5 {
		var members set
		switch size := e.size(); w.IntN(8) {
		case 0:
			members = e.Members // a fresh key, which hangs if a member is dead
		case 1:
			members = w.newcomers(pick(w.rng, 4, 4, size))
		case 2, 3:
			members = w.resize(stay, pick(w.rng, 4, 4, 7, 7, 1, 2, 5))
		case 4:
			members = stay&^w.laggards | w.former()
		default:
			members = w.resize(stay&^pick(w.rng, only(pick(w.rng, e.people...)), w.laggards, w.laggards), size)
		}
		if w.tolerates(members) {
			return members
		}
	}
	return stay &^ w.faulty
}

// behind returns those of e's members that are lagging (see world.laggards), and have either not started e or
// not finished copying the history.
func (w *world) behind(e *epoch) (people set) {
	for person := range (w.laggards & e.Members).All {
		if n := w.nodes[person]; n.group != e || n.copying {
			people |= only(person)
		}
	}
	return people
}

func (w *world) tolerates(members set) bool {
	return members != 0 && members.Len() <= maxSize && (members&(w.faulty|w.dead)).Len() <= (members.Len()-1)/3
}

func (w *world) resize(members set, size int) set {
	for members.Len() > size {
		members &^= only(pick(w.rng, bits.TrailingZeros32(uint32(members)), bits.Len32(uint32(members))-1))
	}
	return members | w.newcomers(size-members.Len())
}

// newcomers returns the first count people who have never been members. Rival proposals therefore share some
// newcomers.
func (w *world) newcomers(count int) (people set) {
	for person := range (^w.everMembers &^ w.dead).All {
		if people.Len() < count {
			people |= only(person)
		}
	}
	return people
}

// former returns a leaver that was released and switched off, if there is one.
func (w *world) former() set { return w.switchedOff & -w.switchedOff }

// propose makes a successor of the latest epoch, and starts its newcomers.
func (w *world) propose(members set) {
	e := w.latest
	if members == 0 {
		return
	}
	p := w.newEpoch(e, members, len(e.proposals))
	e.preferred, e.unasked = p, e.Members&^w.faulty
	if w.hoarding { // ask only about as many as make an approval certificate together with the coalition
		for (e.unasked|e.Members&w.faulty).Len() > e.group.Threshold() && w.chance(0.7) {
			e.unasked &^= only(pick(w.rng, e.people...))
		}
	}
	for person := range (members &^ e.Members &^ w.faulty).All {
		n := w.node(person)
		if n.group != e || n.off {
			n.wipe()
			n.group = e
		}
		n.halt()
		n.offered, n.off, w.switchedOff = p, false, w.switchedOff&^only(person)
	}
}

func never() bool { return false }

// ready brings the epoch manager up to date, and reports whether an operator can approve or withdraw now.
func (n *node) ready() bool {
	if n.up {
		n.runManager(never)
	}
	r := n.replica()
	return n.up && (r == nil || !r.certified || r.finished)
}

func (n *node) approve(e *epoch) bool {
	w := n.w
	if !n.ready() || n.membership == nil || n.manager.Handle(w.now, manager.Approve{Successor: e.group}) != nil {
		return false
	}
	w.note("%d approves %v", n.id, e)
	w.checker.Approved(n.id, e.Epoch, w.now)
	n.runManager(never)
	return true
}

func (n *node) withdraw() {
	if w := n.w; n.ready() && n.manager.Handle(w.now, manager.Withdraw{}) == nil {
		w.note("%d withdraws", n.id)
		w.count(countWithdrawn)
		w.checker.Approved(n.id, nil, w.now)
		n.runManager(never)
	}
}

func (n *node) wipe() {
	n.halt()
	for _, r := range n.replicas {
		r.in.replicas[r.self] = nil
	}
	n.home = home{}
	n.diskGeneration++
	n.w.checker.Wiped(n.id)
}

// injectLoss makes a member lose its disk or die, or switches off a leaver before it is released. It does
// nothing if that would make more than f members faulty in any epoch that may still need the node.
func (w *world) injectLoss(n *node) {
	if n.membership == nil || n.off {
		return
	}
	dies := !w.latest.Members.Has(n.id) || w.chance(0.3)
	var hit []*epoch
	for _, e := range w.all {
		started := e.Number < uint64(len(w.adopted)) && w.adopted[e.Number] == e
		open := e.parent == w.latest && (dies || e.dealers.Has(n.id))
		if e.Members.Has(n.id) && e.Number >= w.restedIn && (started || open) {
			hit = append(hit, e)
		}
	}
	if slices.ContainsFunc(hit, func(e *epoch) bool {
		return (e.Members & (w.faulty | e.lost | only(n.id))).Len() > e.group.Faults()
	}) {
		return
	}
	for _, e := range hit {
		e.lost |= only(n.id)
	}
	if dies {
		w.note("%d is switched off for good", n.id)
		w.count(countDead)
		n.halt()
		n.off, w.dead = true, w.dead|only(n.id)
		return
	}
	w.note("%d loses its disk", n.id)
	group := n.group
	n.wipe()
	n.group, n.marked = group, true
	for _, e := range hit {
		w.checker.Asked(e.Epoch)
	}
	w.checker.Asked(group.Epoch)
}

func (w *world) lostIn(e *epoch) set { return e.Members & (e.lost | w.dead) }

func (w *world) switchOffIfReleased(n *node) {
	if !n.ready() || n.membership == nil || n.membership.Lists(n.membership.Latest(), peerID(n.id)) && !n.dismissed() {
		return
	}
	if view := n.manager.View(w.now); view.Role == change.Leaver && view.Released {
		w.note("%d is released, and switched off", n.id)
		w.count(countReleased)
		if w.latest.Members.Has(n.id) {
			w.checker.Fail(check.Authority, "%d is released, though it is a member", n.id)
		}
		n.halt()
		n.off, w.switchedOff = true, w.switchedOff|only(n.id)
	}
}
