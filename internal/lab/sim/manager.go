package sim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	manager "github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
)

// This file carries out the effects of the epoch manager's core on the model of a home, and answers
// the core's questions about that home.

var errShareLost = errors.New("the share of that epoch is lost")

func (n *node) startManager() {
	w, saved := n.w, n.saved
	if w.real && saved != nil {
		saved = mustValue(w.codec.DecodeSavedState(w.codec.EncodeSavedState(saved)))
	}
	n.manager = manager.New(manager.Config{
		Config: change.Config{Self: peerID(n.id), AutoRejoin: true, Confirm: n.confirm},
		Group:  cmp.Or(n.offered, n.group).group, SavedState: saved, Marked: n.marked,
	}, n)
	n.runManager(n.maybeCrash)
}

func (n *node) confirm(id keys.GroupID) change.Confirmation {
	e := n.w.epochs[id]
	n.w.note("%d confirms %v", n.id, e)
	n.w.checker.Confirmed(n.id, e.Epoch, n.w.now)
	return n.w.confirmation(n.id, e)
}

func (n *node) wake() { n.woken = true }

func (n *node) notify(event manager.Event) {
	n.w.activity++
	must(n.manager.Handle(n.w.now, event))
}

// runManager carries out all effects of the epoch manager's core. It calls maybeCrash before each effect.
func (n *node) runManager(maybeCrash func() bool) {
	w := n.w
	if n.woken || n.manager.Timed() && w.now.Sub(n.stepped) >= time.Second {
		n.woken, n.stepped = false, w.now
		must(n.manager.Handle(w.now, manager.Wake{}))
	}
	for n.up {
		effect := n.manager.Next(w.now)
		if effect == nil {
			return
		}
		if _, records := effect.(manager.RecordEpoch); records { // the model's chain is always whole
			continue
		}
		_, saves := effect.(manager.SaveState)
		_, switches := effect.(manager.SwitchKeys)
		if maybeCrash() {
			w.countIf(saves, countLostSavedStates)
			w.countIf(switches, countTornStarts)
			return
		}
		if post, ok := effect.(manager.PostNotices); ok {
			n.post(post.Posts)
			continue
		}
		w.activity++
		n.perform(effect)
	}
}

func (n *node) perform(effect manager.Effect) {
	w := n.w
	switch e := effect.(type) {
	case manager.SaveState:
		n.saveState(e.SavedState)
	case manager.CreateStore:
		n.createStore(w.epochs[e.Group.ID()], e.Outcome)
	case manager.KeepKeys:
		n.keptKeys = append(n.keptKeys, e.Keys.(*epoch))
	case manager.AdvanceStore:
		n.advanceStore(w.epochs[e.Successor.ID()], e.Cut)
	case manager.SwitchKeys:
		n.group, n.offered, n.hasShare = e.Keys.(*epoch), nil, true
	case manager.RemoveRejoinMarker:
		n.marked = false
	case manager.DeleteEpoch:
		n.deleteEpoch(n.replicaIn(e.Epoch))
	case manager.DropShare:
		n.hasShare = false
	case manager.Tidy:
		n.keptKeys = slices.DeleteFunc(n.keptKeys, func(kept *epoch) bool { return !slices.Contains(e.Kept, kept.Number) })
		for proposal := range n.parts {
			if proposal.Number <= e.Decided {
				delete(n.parts, proposal)
			}
		}
	case manager.StartEngine:
		n.startEngine(n.replicaIn(e.Keys.(*epoch).Number))
	case manager.HoldApprovalCert:
		r := n.replicaIn(e.Epoch)
		r.certified = true
		r.handle(engine.ApprovalCert{Successor: e.Successor})
	case manager.StopEngine:
		n.replicaIn(e.Epoch).running = running{}
	case manager.StartCeremony:
		n.ceremony = w.epochs[e.Successor.ID()]
	case manager.StopCeremony:
		n.ceremony = nil
	case manager.ServeHistory:
		n.serving = true
	case manager.StartCopying:
		n.copier = true
	case manager.StopHistory:
		n.serving, n.copying = false, false
	case manager.ReportLostKeys:
		w.checker.Fail(check.Durability, "%d has lost the keys of epoch %d, which it must still serve", n.id, e.Epoch)
	case manager.Fail:
		n.giveUp(e.Err)
	}
}

func (n *node) dismissed() bool { return n.saved != nil && n.saved.Dismissed() }

func (n *node) saveState(l *change.SavedState) {
	if w := n.w; l.Dismissed() && !n.dismissed() {
		w.note("%d learns only the outcome of %v", n.id, n.group)
		w.count(countDismissed)
		w.checker.Dismissed(n.id, n.manager.View(w.now).LastSeq)
	}
	n.saved = l
}

func (n *node) createStore(e *epoch, outcome *membership.History) {
	n.w.count(countJoined)
	n.w.countIf(n.marked, countRejoined)
	n.membership, n.history = outcome, newHistory(outcome)
	n.published = n.seqs[n.id]
	n.addReplica(e)
}

func (n *node) advanceStore(successor *epoch, cut []uint64) {
	r := n.replicaIn(n.membership.Latest())
	lastSeqs := make([]uint64, r.in.size())
	for member, person := range r.in.people {
		lastSeqs[member] = n.seqs[person]
	}
	n.membership = n.membership.Next(lastSeqs, successor.group)
	successor.outcome = n.membership
	if !successor.Members.Has(n.id) {
		n.w.note("%d leaves", n.id)
		return
	}
	void := r.own[min(cut[r.self], uint64(len(r.own))):]
	n.w.countIf(len(void) > 0, countRequeued)
	n.queue = slices.Concat(void, n.queue)
	n.addReplica(successor)
}

func (n *node) addReplica(e *epoch) {
	r := newReplica(n, e)
	n.replicas, e.replicas[r.self] = append(n.replicas, r), r
	e.lost &^= only(n.id) // it has a share of this epoch's key, even if it lost a disk earlier
}

func (n *node) startEngine(r *replica) {
	if !r.begun {
		n.w.note("%d starts %v", n.id, r.in)
		n.w.checker.Started(n.id, r.in.Epoch, seqsOf(n.membership))
	}
	r.begun = true
	r.boot()
}

func (n *node) deleteEpoch(r *replica) {
	if r.core != nil {
		n.w.checker.Fail(check.Soundness, "%d deletes %v under its engine", n.id, r.in)
	}
	n.w.note("%d deletes %v", n.id, r.in)
	n.w.count(countDeleted)
	n.replicas, r.in.replicas[r.self] = slices.DeleteFunc(n.replicas, func(other *replica) bool { return other == r }), nil
}

// giveUp handles a fatal error of the epoch manager. It stops the node, and then does what the error would
// advise an operator to do. Only a node that has no store yet may get such an error. At any other node, the
// error fails the run.
func (n *node) giveUp(err error) {
	w := n.w
	w.note("%d exits: %v", n.id, err)
	if n.membership != nil {
		w.checker.Fail(check.Soundness, "%d cannot go on: %v", n.id, err)
	}
	var sharesIn *check.Epoch
	if winner := n.group.successor; winner != nil && n.sharesIn(winner) {
		sharesIn = winner.Epoch
	}
	w.checker.GaveUp(n.id, n.group.Epoch, sharesIn)
	w.countIf(errors.Is(err, errShareLost), countKeyless)
	n.halt()
	if n.marked && w.latest.Members.Has(n.id) {
		w.count(countMovedOn)
		n.group = w.latest
		return
	}
	w.count(countTurnedAway)
	n.off = true
}

func (n *node) Stored() manager.Stored {
	stored := manager.Stored{Membership: n.membership, Copying: n.copying}
	for _, r := range n.replicas {
		if r.in.Number < n.membership.Latest() {
			stored.Kept = append(stored.Kept, r.in.Number)
		}
	}
	return stored
}

func (n *node) Engine(epoch uint64) manager.EngineState {
	r := n.replicaIn(epoch)
	return manager.EngineState{Current: r.started, Outcome: r.core.Outcome()}
}

func (n *node) PresentKeys() (manager.Keys, error) {
	if !n.hasShare {
		return nil, manager.ErrNoKeys
	}
	return n.group, nil
}

func (n *node) EndedKeys(number uint64) (manager.Keys, error) {
	if i := slices.IndexFunc(n.keptKeys, func(e *epoch) bool { return e.Number == number }); i >= 0 {
		return n.keptKeys[i], nil
	}
	return nil, manager.ErrNoKeys
}

func (n *node) SuccessorKeys(successor change.Proof, _ *keys.Group) (manager.Keys, error) {
	if e := n.w.epochs[successor.Group.ID()]; n.sharesIn(e) {
		return e, nil
	}
	return nil, errShareLost
}

func (n *node) CheckKeyFiles() error { return nil }
