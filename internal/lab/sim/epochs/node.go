package epochs

import (
	"errors"
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/keys"
)

// A node is a correct person. It drives the real machines as package keeper does.
type node struct {
	w    *world
	id   int
	life uint8 // how many disks it has had
	off  bool  // it stays down
	home
	process
}

// A home is what outlives a crash.
type home struct {
	group   *epoch // as in change.Position
	offered *epoch
	marked  bool
	ledger  *change.Ledger
	parts   map[*epoch]*part

	chronicle *chronicle.Chronicle
	seats     []*seat // oldest first
	published uint64
	owed      []*judge.Text
	history
}

// A process is what a crash loses.
type process struct {
	up      bool
	machine *change.Machine
	plan    change.Plan
	due     bool // the machine has been told something since its last step
	merger  *merge.Merger
	board
}

// seat returns our seat in the epoch whose key we hold, or nil.
func (n *node) seat() *seat {
	if len(n.seats) == 0 || n.seats[len(n.seats)-1].in != n.group {
		return nil
	}
	return n.seats[len(n.seats)-1]
}

func (n *node) sit(e *epoch) {
	s := &seat{node: n, in: e, self: slices.Index(e.people, n.id), disk: newDisk()}
	n.group, n.seats, e.seats[s.self] = e, append(n.seats, s), s
	n.offered, n.marked, n.parts = nil, false, nil
}

func (n *node) boot() {
	w := n.w
	stored := n.ledger
	if w.real && stored != nil {
		stored = sure(w.codec.DecodeLedger(w.codec.EncodeLedger(stored)))
	}
	n.process = process{up: true, due: true, board: board{session: w.newSession()}}
	n.machine = change.New(change.Config{Self: peerID(n.id), AutoRejoin: true, Confirm: n.confirm}, stored)
	if s := n.seat(); s != nil && !n.dismissed() {
		s.boot()
	}
	n.machine.Stand(w.now, n.position())
	if n.offered != nil {
		n.machine.Offer(n.offered.group)
	}
}

func (n *node) dismissed() bool { return n.ledger != nil && n.ledger.Dismissed() }

func (n *node) confirm(id keys.GroupID) change.Confirmation {
	e := n.w.epochs[id]
	n.w.note("%d confirms %v", n.id, e)
	n.w.judge.Confirmed(n.id, e.Epoch, n.w.now)
	return n.w.confirmation(n.id, e)
}

func (n *node) position() change.Position {
	at := change.Position{Group: n.group.group, Chronicle: n.chronicle, Marked: n.marked, Copying: n.copying}
	if s := n.seat(); s != nil {
		at.Current = s.running()
		if s.outcome != nil {
			at.Winner = s.outcome.Successor
		}
	}
	return at
}

func (n *node) halt() {
	n.process = process{}
	for _, s := range n.seats {
		s.engine = nil
	}
}

// falls crashes the node now and then. It is asked between any two things that a node does.
func (n *node) falls() bool {
	w := n.w
	if w.sky.crash == 0 || !w.chance(w.sky.crash) {
		return false
	}
	w.note("%d crashes", n.id)
	w.counts[countCrashes]++
	if s := n.seat(); s != nil && s.engine != nil && s.writing != nil && len(s.writing.closing.Statements) > 0 {
		w.counts[countLostStatements]++
	}
	n.halt()
	return true
}

// moment lets the node do a little of everything, and reports whether anything moved.
func (n *node) moment() (moved bool) {
	if !n.up {
		if n.off || !n.w.chance(n.w.sky.restart) {
			return false
		}
		n.w.note("%d runs", n.id)
		n.boot()
	}
	moved = n.listen()
	moved = n.attend() || moved
	if n.due {
		n.step(n.falls)
		moved = true
	}
	if s := n.seat(); s != nil && s.engine != nil {
		moved = s.publish(false) || moved
		moved = s.work() || moved
	}
	return n.up && n.copy() || moved
}

// step carries out a plan. The ledger is stored before anything else.
func (n *node) step(falls func() bool) {
	w := n.w
	n.due = false
	n.machine.Stand(w.now, n.position())
	plan := n.machine.Step(w.now)
	if plan.Ledger != nil {
		if falls() {
			w.counts[countLostLedgers]++
			return
		}
		n.store(plan.Ledger)
		if falls() {
			return
		}
	}
	n.plan = plan
	n.post()
	n.deleteSettled()
	if s := n.seat(); s != nil && s.running() && len(plan.Mandates) > 0 {
		for _, id := range plan.Mandates {
			s.closing.Hold(id)
		}
		s.settle()
	}
	switch {
	case plan.Stop != nil:
		n.giveUp(plan.Stop)
	case plan.Start != nil && n.chronicle == nil:
		n.join(w.epochs[plan.Start.Group.ID()], plan.Start.Outcome)
	case plan.Start != nil:
		n.advance(w.epochs[plan.Start.Group.ID()], falls)
	}
}

func (n *node) store(l *change.Ledger) {
	if w := n.w; l.Dismissed() && !n.dismissed() {
		w.note("%d learns only the outcome of %v", n.id, n.group)
		w.counts[countDismissed]++
		w.judge.Dismissed(n.id, n.machine.View(w.now).LastSeq)
		n.seat().engine = nil
	}
	n.ledger = l
}

func (n *node) deleteSettled() {
	n.seats = slices.DeleteFunc(n.seats, func(s *seat) bool {
		ended := s.in.Number < n.chronicle.Latest() || n.dismissed()
		if !ended || slices.Contains(n.plan.Unsettled, s.in.Number) {
			return false
		}
		n.w.note("%d deletes %v", n.id, s.in)
		n.w.counts[countDeleted]++
		s.in.seats[s.self] = nil
		return true
	})
}

// advance takes two writes, the store's and the home's, and a crash may come between.
func (n *node) advance(successor *epoch, falls func() bool) {
	w, s := n.w, n.seat()
	n.due = true
	if !n.chronicle.Holds(successor.group) {
		lastSeqs := make([]uint64, s.in.size())
		for member, person := range s.in.people {
			lastSeqs[member] = n.seqs[person]
		}
		n.chronicle = n.chronicle.Next(lastSeqs, successor.group)
		successor.outcome = n.chronicle
		if !successor.Members.Has(n.id) {
			w.note("%d leaves", n.id)
			n.owed = nil
			return
		}
		n.owe(s.own[min(s.outcome.Cut[s.self], uint64(len(s.own))):])
		if falls() {
			w.counts[countTornStarts]++
			return
		}
	}
	if !n.sharesIn(successor) {
		w.judge.Fail(judge.Soundness, "%d is told to start %v, in which it has no share", n.id, successor)
	}
	n.begin(successor)
}

func (n *node) owe(void []*batch) {
	var texts []*judge.Text
	for _, b := range void {
		texts = append(texts, b.Text)
	}
	n.owed = append(texts, n.owed...)
}

func (n *node) join(successor *epoch, outcome *chronicle.Chronicle) {
	if !n.sharesIn(successor) { // the key was made with the disk that it has lost
		n.w.counts[countKeyless]++
		n.giveUp(change.ErrMovedOn)
		return
	}
	n.w.counts[countJoined]++
	if n.marked {
		n.w.counts[countRejoined]++
	}
	n.chronicle, n.due = outcome, true
	n.history = newHistory(outcome)
	n.published = n.seqs[n.id]
	n.begin(successor)
}

func (n *node) begin(e *epoch) {
	n.w.note("%d starts %v", n.id, e)
	n.w.judge.Started(n.id, e.Epoch, seqsOf(n.chronicle))
	e.lost &^= only(n.id) // if it lost a disk, that was before its dealing counted
	n.sit(e)
	n.seat().boot()
}

// giveUp does as the error tells the operator to.
func (n *node) giveUp(err error) {
	w := n.w
	w.note("%d exits: %v", n.id, err)
	if errors.Is(err, change.ErrStale) {
		w.judge.Fail(judge.Soundness, "%d takes its disk for a stale copy", n.id)
	}
	var sharesIn *judge.Epoch
	if winner := n.group.successor; winner != nil && n.sharesIn(winner) {
		sharesIn = winner.Epoch
	}
	w.judge.GaveUp(n.id, n.group.Epoch, sharesIn)
	n.halt()
	if n.marked && w.latest.Members.Has(n.id) {
		w.counts[countMovedOn]++
		n.group = w.latest
		return
	}
	w.counts[countTurnedAway]++
	n.off = true
}
