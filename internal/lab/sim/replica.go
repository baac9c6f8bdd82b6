package sim

import (
	"time"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A replica is one node's part in one epoch. It gives the engine's core its events, and carries out the
// core's effects, each after a delay that the seed chooses. It decides nothing itself.
type replica struct {
	w    *world
	node *node
	in   *epoch
	self int
	disk
	running

	// The world's own records about the replica, which survive crashes.
	begun, finished bool
	shown           []*batch
	bundles         []agreement.Bundle // its statements in the blocks of an ordered epoch
	votes           map[vote]set       // for each vote, the members from whom the core has been given it
	target                             // what the coalition has told this replica
	baseline        *bracha            // runs in place of the core, in the comparison
}

// running is the part of a replica that a crash loses.
type running struct {
	core   *engine.Core // nil while the engine is not running
	sealer *engine.Sealer
	opener *engine.Opener
	rate   int64 // its member_rate
	due    bool  // the core has had an event since its last turn

	started, certified, stopped bool
	connections

	// Work that the core has asked for, and whose result it has not been given yet.
	sealed   *engine.Sealed
	spooling []engine.Spooled
	openings []protocol.Opening
	writing  *write
}

// Rates at which members limit their ECHOs, in bytes a second. At tinyRate a member would never catch up, so
// the simulation lifts that limit when the faults end.
const tinyRate, lowRate = 1, 1000

func newReplica(n *node, e *epoch) *replica {
	return &replica{w: n.w, node: n, in: e, self: e.memberOf(n.id), disk: newDisk(n), votes: map[vote]set{}, target: newTarget(e)}
}

func (r *replica) isCorrect() bool { return !r.w.faulty.Has(r.node.id) }

// active reports whether the replica has started its epoch, and has not finished it.
func (r *replica) active() bool { return r.started && !r.finished }

// boot builds the core from the disk alone.
func (r *replica) boot() {
	w, e := r.w, r.in
	r.running, r.cache = running{connections: newConnections(r)}, map[protocol.Slot]keys.Ciphertext{}
	if w.rules != bcrb {
		r.baseline, r.started = newBracha(r), true
		return
	}
	ring := keyring{r: r}
	if w.real {
		ring.real = e.dealt().newRing(r.self)
	}
	if !w.faults.healed && w.chance(0.2) {
		r.rate = pick[int64](w.rng, tinyRate, lowRate, lowRate)
	}
	r.core = mustValue(engine.New(w.now, engine.Config{
		Members: e.size(), Self: r.self, Version: e.version(), Ordered: e.Ordered, Window: w.window, Cache: w.cache, MemberRate: r.rate,
		BatchBytes: 1, // the checker follows one text in each batch
		Store:      &r.disk, Keys: ring, Link: r.linkState,
		Coin: func(block uint64, subject, round uint8) agreement.Tosser {
			w.count(countCoins)
			return newCoin(e.file, r.self, block, subject, round, w.seed, w.real)
		},
	}))
	r.sealer, r.opener = mustValue(r.core.NewSealer()), r.core.NewOpener()
	// Check what the replica remembers, unless it has finished. In a causal epoch that is closing, the core may
	// count slots as delivered that the epoch has dropped.
	if r.isCorrect() && len(r.said) == 0 && !r.finished {
		var delivered check.Seqs
		for member, person := range e.people {
			delivered[person] = r.progress(member).Delivered
		}
		for _, b := range r.unshown {
			delivered[b.Author]++
		}
		w.checker.Restarted(r.node.id, r.progress(r.self).Proposed, delivered)
	}
	r.collect()
	for _, a := range e.liars {
		if r.isCorrect() && !r.finished {
			a.reconnect(r)
		}
	}
	for member := range e.size() {
		r.greet(member)
	}
}

// progress returns how far the replica has come with a sender's slots. It is zero while the engine is not
// running.
func (r *replica) progress(sender int) protocol.Progress {
	switch {
	case r.baseline != nil:
		return r.baseline.progress(sender)
	case r.core == nil:
		return protocol.Progress{}
	}
	return r.core.Broadcast().Progress(sender)
}

func (r *replica) handle(event engine.Event) {
	must(r.core.Step(r.w.now, event))
	r.due = true
	r.collect()
}

// turn runs the rules, if an event has come or the core's deadline has passed.
func (r *replica) turn() {
	if r.core == nil {
		return
	}
	if deadline := r.core.Deadline(); r.due || !deadline.IsZero() && !deadline.After(r.w.now) {
		must(r.core.Settle(r.w.now))
		must(r.core.Flush(r.w.now))
		r.due = false
		r.collect()
	}
}

// collect records the core's effects. doWork carries them out later.
func (r *replica) collect() {
	w, effects := r.w, r.core.Effects()
	if effects.Write != nil {
		r.beginWrite(effects.Write)
	}
	r.spooling, r.openings = append(r.spooling, effects.Spool...), append(r.openings, effects.Open...)
	r.collectForStreams(effects)
	for _, slot := range effects.Committed {
		r.countPath(r.holding(slot))
	}
	for _, blame := range effects.Blamed {
		if accused := r.in.people[blame.Member]; r.isCorrect() {
			w.count(countBlamed)
			w.countIf(blame.Slot == protocol.Slot{}, countCheats)
			w.detail(nil, "%d blames %d: %s", r.node.id, accused, blame.Fault)
			w.checker.Blamed(r.node.id, accused, string(blame.Fault))
		}
	}
	w.countIf(effects.Repaired > 0, countRepairedCiphertexts)
	r.stopped = r.stopped || effects.Stopped
	if effects.Finished {
		r.finish(r.core.Outcome())
	}
}

// doWork does a random part of the work that takes time, so that the pieces of work end in any order.
func (r *replica) doWork() {
	w := r.w
	if !r.active() || r.core == nil {
		return
	}
	r.turn()
	if w.chance(w.faults.speed) {
		r.runSealer()
	}
	complete(r, &r.spooling, func(s engine.Spooled) engine.Event { w.count(countSpooled); return s })
	complete(r, &r.openings, func(o protocol.Opening) engine.Event { return mustValue(r.opener.Open(o)) })
	r.repair()
	r.turn()
	for range 2 { // the second write holds what has gathered during the first
		if r.writing == nil || !w.chance(w.faults.speed) || w.faults.slowDisks.Has(r.node.id) && w.chance(0.9) || r.node.maybeCrash() {
			return
		}
		took := max(w.now.Sub(r.writing.began), time.Millisecond)
		r.endWrite()
		r.handle(engine.Written{Took: took})
		r.turn()
	}
}

// complete does a random subset of the jobs in a list. Their results may add more jobs to the list.
func complete[Job any](r *replica, list *[]Job, do func(Job) engine.Event) {
	jobs := *list
	*list = nil
	for _, job := range jobs {
		if r.w.chance(r.w.faults.speed) {
			r.w.activity++
			r.handle(do(job))
		} else {
			*list = append(*list, job)
		}
	}
}

// publish offers the sealer a new text, to seal or to queue, and reports whether the sealer took it.
func (r *replica) publish() (taken bool) {
	if r.baseline != nil {
		return r.baseline.publish()
	}
	w := r.w
	if r.runSealer(); !r.active() || r.sealer == nil {
		return false
	}
	source := func(accept func(*engine.Call) bool) { taken = accept(w.compose(r.node.id, 1+w.IntN(3))) }
	mayOvertake := r.sealed == nil || len(r.sealed.Batch.Dequeued) > 0
	if mayOvertake && r.sealer.Queued().Messages < longestQueue && w.chance(0.3) {
		if e, ok := r.sealer.Enqueue(w.now, source); ok {
			r.handle(e)
		}
	} else {
		r.sealNext(source)
	}
	if taken && w.chance(w.faults.speed) {
		r.runSealer()
		r.turn()
	}
	return taken
}

// longestQueue limits the publish queue, to keep a run short. A real node's limit would allow thousands of
// these small texts.
const longestQueue = 6

func (r *replica) sealNext(source engine.Source) {
	if r.sealed != nil || !r.sealer.HasRoom() {
		return
	}
	if e, ok := r.sealer.Seal(r.w.now, source); ok {
		r.w.activity++
		r.sealed = &e
	}
}

// runSealer hands the core the batch that is sealed, and seals the next if there is one.
func (r *replica) runSealer() {
	if r.sealed != nil && !r.isCorrect() && r.sealed.Batch.Slot <= r.progress(r.self).Committed {
		r.sealed, r.sealer = nil, nil // the other twin has filled that slot, which would stop a real node
	}
	if r.sealed != nil {
		r.w.activity++
		r.w.countIf(r.stopped, countTooLate)
		r.handle(*r.sealed)
		r.sealed = nil
	}
	switch {
	case r.sealer == nil || !r.started:
	case r.stopped:
		r.sealer = nil
		r.handle(engine.SealingEnded{})
	case r.w.faults.healed || r.w.chance(0.5): // skip it sometimes, so that a new text may find older ones still queued
		r.sealNext(func(func(*engine.Call) bool) {})
	}
}

// seal makes a batch. All that this replica has delivered counts as a cause of it.
func (r *replica) seal(slot uint64, plaintext []byte) *batch {
	b := r.w.seal(r.in, protocol.Slot{Sender: r.self, Number: slot}, plaintext, wellFormed)
	b.seen = r.shown
	r.w.countIf(!r.isCorrect(), countTwinBatches)
	return b
}

// finish handles the outcome of the epoch. The core reports the outcome again after each restart.
func (r *replica) finish(outcome *agreement.Outcome) {
	w, successor := r.w, r.w.epochs[outcome.Successor]
	r.node.wake()
	switch {
	case r.finished:
	case successor == nil:
		w.checker.Fail(check.Authority, "%d ended %v in a successor that nobody proposed", r.node.id, r.in)
	default:
		w.note("%d finishes %v at %v, for %v", r.node.id, r.in, outcome.Cut, successor)
		w.checker.Finished(r.node.id, successor.Epoch)
		w.ended(r.in, successor)
	}
	r.finished = true
}
