package sim

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	manager "github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A node is a person who follows the rules: a correct one, or one of a pair of twins.
type node struct {
	w              *world
	id             int
	diskGeneration uint8 // how many disks it has had
	off            bool  // it stays down
	home
	process
}

// A home is the part of a node that survives a crash.
type home struct {
	group    *epoch // the epoch whose key files it has or, if it has none yet, whose end it waits for
	offered  *epoch // the proposal that a newcomer was started with
	hasShare bool
	keptKeys []*epoch
	marked   bool
	saved    *change.SavedState
	parts    map[*epoch]*part

	// These model the store. A node without a store has a nil membership.
	membership *membership.History
	replicas   []*replica // oldest first
	published  uint64
	queue      []store.Queued
	history
}

// A process is the part of a node that a crash loses, other than the replicas' running state.
type process struct {
	up      bool
	manager *manager.Core // nil if the members never change
	woken   bool
	stepped time.Time

	ceremony        *epoch // the proposal whose ceremony is running
	serving, copier bool   // it serves history; it copies history
	merger          *merge.Merger
	noticeStreams
}

// found makes the node a member of the first epoch.
func (n *node) found(e *epoch) *replica {
	r := newReplica(n, e)
	r.begun, n.home = true, home{group: e, hasShare: true, membership: e.outcome, replicas: []*replica{r}}
	return r
}

// replica returns the node's replica in the epoch whose key it holds, or nil.
func (n *node) replica() *replica { return n.replicaIn(n.group.Number) }

func (n *node) replicaIn(epoch uint64) *replica {
	for _, r := range n.replicas {
		if r.in.Number == epoch {
			return r
		}
	}
	return nil
}

// awake may start the node if it is down, and reports whether the node is running.
func (n *node) awake() bool {
	w := n.w
	if n.up || n.off || !w.chance(w.faults.restart) {
		return n.up
	}
	w.note("%d runs", n.id)
	w.activity++
	w.sessions++
	n.process = process{up: true, noticeStreams: noticeStreams{session: w.sessions}}
	if w.changes == 0 {
		n.replica().boot()
	} else {
		n.startManager()
	}
	return n.up
}

func (n *node) halt() {
	n.process = process{}
	for _, r := range n.replicas {
		r.running = running{}
		r.losePower()
	}
}

// maybeCrash crashes the node at random, and reports whether it did. It is called between any two things that
// a node does.
func (n *node) maybeCrash() bool {
	w := n.w
	if w.rules != bcrb || !w.chance(w.faults.crash) {
		return false
	}
	w.note("%d crashes", n.id)
	w.count(countCrashes)
	if r := n.replica(); r != nil && r.writing != nil {
		w.countIf(len(r.writing.Frames) > 0, countLostFrames)
		w.countIf(len(r.writing.Statements) > 0, countLostStatements)
		w.countIf(hasStatements(r.writing.Frames), countLostBundles)
	}
	n.halt()
	return true
}

// advance lets the node do a little of each kind of work.
func (n *node) advance() {
	if !n.awake() {
		return
	}
	w := n.w
	if n.manager != nil {
		n.listen()
		n.stepCeremony()
		n.runManager(n.maybeCrash)
	}
	if r := n.replica(); r != nil && r.links != nil {
		senders := w.Perm(r.in.size())
		for _, member := range senders {
			if w.chance(w.faults.speed) {
				r.follow(member, w.burst())
			}
			if w.chance(w.faults.speed) {
				r.listen(member, w.burst())
			}
		}
		if w.chance(w.faults.speed) {
			w.coalition.visit(r, senders...)
		}
		r.doWork()
	}
	n.copy()
}
