package sim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	keeper "github.com/bcrb-net/bcrb/internal/epoch/keeper/core"
	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
)

// This file carries out the effects of the keeper's core on the model of a home, and answers
// the core's questions about that home.

var errShareLost = errors.New("the share of that epoch is lost")

func (n *node) startKeeper() {
	w, ledger := n.w, n.ledger
	if w.real && ledger != nil {
		ledger = sure(w.codec.DecodeLedger(w.codec.EncodeLedger(ledger)))
	}
	n.keeper = keeper.New(keeper.Config{
		Config: change.Config{Self: peerID(n.id), AutoRejoin: true, Confirm: n.confirm},
		Group:  cmp.Or(n.offered, n.group).group, Ledger: ledger, Marked: n.marked,
	}, n)
	n.runKeeper(n.falls)
}

func (n *node) confirm(id keys.GroupID) change.Confirmation {
	e := n.w.epochs[id]
	n.w.note("%d confirms %v", n.id, e)
	n.w.checker.Confirmed(n.id, e.Epoch, n.w.now)
	return n.w.confirmation(n.id, e)
}

func (n *node) wake() { n.woken = true }

func (n *node) tell(event keeper.Event) {
	n.w.activity++
	must(n.keeper.Handle(n.w.now, event))
}

// runKeeper carries out all that the core has to do. A crash may come before any effect.
func (n *node) runKeeper(falls func() bool) {
	w := n.w
	if n.woken || n.keeper.Timed() && w.now.Sub(n.stepped) >= time.Second {
		n.woken, n.stepped = false, w.now
		must(n.keeper.Handle(w.now, keeper.Wake{}))
	}
	for n.up {
		effect := n.keeper.Next(w.now)
		if effect == nil {
			return
		}
		_, saves := effect.(keeper.SaveLedger)
		_, switches := effect.(keeper.SwitchKeys)
		if falls() {
			w.countIf(saves, countLostLedgers)
			w.countIf(switches, countTornStarts)
			return
		}
		if post, ok := effect.(keeper.PostNotices); ok {
			n.post(post.Posts)
			continue
		}
		w.activity++
		n.perform(effect)
	}
}

func (n *node) perform(effect keeper.Effect) {
	w := n.w
	switch e := effect.(type) {
	case keeper.SaveLedger:
		n.saveLedger(e.Ledger)
	case keeper.CreateStore:
		n.createStore(w.epochs[e.Group.ID()], e.Outcome)
	case keeper.KeepKeys:
		n.keptKeys = append(n.keptKeys, e.Keys.(*epoch))
	case keeper.AdvanceStore:
		n.advanceStore(w.epochs[e.Successor.ID()], e.Cut)
	case keeper.SwitchKeys:
		n.group, n.offered, n.hasShare = e.Keys.(*epoch), nil, true
	case keeper.Unmark:
		n.marked = false
	case keeper.DeleteEpoch:
		n.deleteEpoch(n.replicaIn(e.Epoch))
	case keeper.DropShare:
		n.hasShare = false
	case keeper.Tidy:
		n.keptKeys = slices.DeleteFunc(n.keptKeys, func(kept *epoch) bool { return !slices.Contains(e.Kept, kept.Number) })
		for proposal := range n.parts {
			if proposal.Number <= e.Decided {
				delete(n.parts, proposal)
			}
		}
	case keeper.StartEngine:
		n.startEngine(n.replicaIn(e.Keys.(*epoch).Number))
	case keeper.HoldMandate:
		r := n.replicaIn(e.Epoch)
		r.mandated = true
		r.handle(engine.Mandate{Successor: e.Successor})
	case keeper.StopEngine:
		n.replicaIn(e.Epoch).running = running{}
	case keeper.StartCeremony:
		n.ceremony = w.epochs[e.Successor.ID()]
	case keeper.StopCeremony:
		n.ceremony = nil
	case keeper.ServeHistory:
		n.serving = true
	case keeper.StartCopying:
		n.copier = true
	case keeper.StopHistory:
		n.serving, n.copying = false, false
	case keeper.ReportLostKeys:
		w.checker.Fail(check.Durability, "%d has lost the keys of epoch %d, which it must still serve", n.id, e.Epoch)
	case keeper.Fail:
		n.giveUp(e.Err)
	}
}

func (n *node) dismissed() bool { return n.ledger != nil && n.ledger.Dismissed() }

func (n *node) saveLedger(l *change.Ledger) {
	if w := n.w; l.Dismissed() && !n.dismissed() {
		w.note("%d learns only the outcome of %v", n.id, n.group)
		w.count(countDismissed)
		w.checker.Dismissed(n.id, n.keeper.View(w.now).LastSeq)
	}
	n.ledger = l
}

func (n *node) createStore(e *epoch, outcome *chronicle.Chronicle) {
	n.w.count(countJoined)
	n.w.countIf(n.marked, countRejoined)
	n.chronicle, n.history = outcome, newHistory(outcome)
	n.published = n.seqs[n.id]
	n.addReplica(e)
}

func (n *node) advanceStore(successor *epoch, cut []uint64) {
	r := n.replicaIn(n.chronicle.Latest())
	lastSeqs := make([]uint64, r.in.size())
	for member, person := range r.in.people {
		lastSeqs[member] = n.seqs[person]
	}
	n.chronicle = n.chronicle.Next(lastSeqs, successor.group)
	successor.outcome = n.chronicle
	if !successor.Members.Has(n.id) {
		n.w.note("%d leaves", n.id)
		return
	}
	n.owed = slices.Concat(r.own[min(cut[r.self], uint64(len(r.own))):], n.owed)
	n.addReplica(successor)
}

func (n *node) addReplica(e *epoch) {
	r := newReplica(n, e)
	n.replicas, e.replicas[r.self] = append(n.replicas, r), r
	e.lost &^= only(n.id) // if it lost a disk, that was before its dealing counted
}

func (n *node) startEngine(r *replica) {
	if !r.begun {
		n.w.note("%d starts %v", n.id, r.in)
		n.w.checker.Started(n.id, r.in.Epoch, seqsOf(n.chronicle))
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

// giveUp does as the error tells the operator to. Only a node that has no store may ever fail.
func (n *node) giveUp(err error) {
	w := n.w
	w.note("%d exits: %v", n.id, err)
	if n.chronicle != nil {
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

func (n *node) Stored() keeper.Stored {
	stored := keeper.Stored{Chronicle: n.chronicle, Copying: n.copying}
	for _, r := range n.replicas {
		if r.in.Number < n.chronicle.Latest() {
			stored.Kept = append(stored.Kept, r.in.Number)
		}
	}
	return stored
}

func (n *node) Engine(epoch uint64) keeper.EngineState {
	r := n.replicaIn(epoch)
	return keeper.EngineState{Current: r.started, Outcome: r.core.Outcome()}
}

func (n *node) PresentKeys() (keeper.Keys, error) {
	if !n.hasShare {
		return nil, keeper.ErrNoKeys
	}
	return n.group, nil
}

func (n *node) EndedKeys(number uint64) (keeper.Keys, error) {
	if i := slices.IndexFunc(n.keptKeys, func(e *epoch) bool { return e.Number == number }); i >= 0 {
		return n.keptKeys[i], nil
	}
	return nil, keeper.ErrNoKeys
}

func (n *node) SuccessorKeys(successor change.Proof, _ *keys.Group) (keeper.Keys, error) {
	if e := n.w.epochs[successor.Group.ID()]; n.sharesIn(e) {
		return e, nil
	}
	return nil, errShareLost
}

func (n *node) CheckKeyFiles() error { return nil }
