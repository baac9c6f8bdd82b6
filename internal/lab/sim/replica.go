package sim

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/protocol"
)

// A replica drives a real machine as a node does.
type replica struct {
	*peer
	disk  disk
	heard map[ballot]voters // in any run, so never fewer than the machine has

	// A crash loses all the rest.
	machine  *protocol.Machine // nil until the restart
	opener   opener
	openings []protocol.Opening       // handed out, and not yet decrypted
	opened   map[protocol.Slot]string // decrypted, and not yet in a write
	next     write                    // what the next write will carry besides the machine's turn
	writing  *write                   // on its way to the disk
}

func newReplica(p *peer) *replica {
	r := &replica{peer: p, heard: map[ballot]voters{}, disk: disk{records: map[string][]byte{}, held: map[protocol.Slot]*batch{}}}
	r.start()
	return r
}

func (r *replica) progress(sender int) protocol.Progress {
	if r.machine == nil {
		return protocol.Progress{}
	}
	return r.machine.Progress(sender)
}

func (r *replica) read(from int, e entry) bool {
	if r.machine == nil {
		return false
	}
	if e.kind == protocol.Init && !e.batch.validFor(e.slot) && e.slot.Number > r.progress(from).Committed {
		r.machine.Skip(from)
		r.blame(from, e.slot, protocol.InvalidCiphertext)
		return true
	}
	verdict, err := r.machine.Read(from, e.frame())
	must(err)
	if verdict.Paused {
		r.w.counts[countPaused]++
	} else {
		r.hear(from, e.kind, e.batch)
	}
	if verdict.Hold {
		r.next.held = append(r.next.held, e.batch)
	}
	if verdict.Fault != "" {
		r.blame(from, e.slot, verdict.Fault)
	}
	return !verdict.Paused
}

func (r *replica) settle() { must(r.machine.Settle()) }

func (r *replica) publish() bool {
	if r.machine == nil {
		return false
	}
	s, room := r.machine.NextSlot()
	if room {
		b := r.compose(s)
		r.next.held = append(r.next.held, b)
		must(r.machine.Propose(s, b.digest))
		r.settle()
	}
	return room
}

func (r *replica) chores() {
	w := r.w
	switch {
	case r.machine == nil:
		if w.chance(0.3) {
			r.restart()
		}
		return
	case w.chance(w.sky.crash):
		r.crash()
		return
	case w.chance(w.sky.repair):
		r.ask(pick(w.dice, w.peers...))
		w.answerRepairs(r)
	}
	if w.chance(w.sky.limit) { // up or down; open settles
		sender := pick(w.dice, w.sky.talkers...)
		r.machine.LimitEchoes(sender, r.progress(sender).Committed+uint64(w.IntN(3)))
	}
	r.open(0.7)
	if r.writing != nil && (!w.sky.slowDisk[r.id] || w.chance(0.1)) {
		r.endWrite()
	}
	// A turn with no output is written only now and then, so a crash often finds
	// frames read and not recorded.
	if r.writing == nil && (r.machine.HasOutput() || len(r.next.answers) > 0 || w.chance(0.1)) {
		r.beginWrite()
		if !w.sky.slowDisk[r.id] && w.chance(0.6) {
			r.endWrite()
		}
	}
}

func (r *replica) finish() (worked bool) {
	if r.machine == nil {
		r.restart()
		worked = true
	}
	for r.open(1) {
		worked = true
	}
	if r.writing != nil {
		r.endWrite()
		worked = true
	}
	r.liftLimits()
	if r.machine.HasOutput() {
		r.beginWrite()
		r.endWrite()
		worked = true
	}
	return worked
}

func (r *replica) liftLimits() {
	idle := !r.machine.HasOutput()
	for sender := range r.w.size() {
		r.machine.LimitEchoes(sender, math.MaxUint64)
	}
	if r.settle(); idle && r.machine.HasOutput() {
		r.w.counts[countEchoesLetThrough]++
	}
}

// open decrypts each waiting batch with the given chance, so they end out of order.
func (r *replica) open(chance float64) bool {
	r.openings = append(r.openings, r.machine.Openings()...)
	waiting := len(r.openings)
	r.openings = slices.DeleteFunc(r.openings, func(o protocol.Opening) bool {
		if !r.w.chance(chance) {
			return false
		}
		text, bad, ok := r.opener.open(r.holding(o.Slot), o.Shares)
		for _, member := range bad {
			r.blame(member, o.Slot, protocol.BadShare)
		}
		if ok {
			r.opened[o.Slot] = text
		}
		r.machine.Opened(o.Slot, ok, bad)
		return true
	})
	r.settle()
	return len(r.openings) < waiting
}

// An answer is a peer's reply to a request for repair.
type answer struct {
	to         *replica
	slot       protocol.Slot
	ciphertext *batch // either may be nil
	ready      *batch
}

// ask requests from the given peers all that our slots lack.
func (r *replica) ask(peers ...*peer) {
	for want := range r.machine.Wants() {
		for _, p := range peers {
			if p.id != r.id && !r.w.sky.stalled[r.id][p.id] {
				p.engine.(*replica).serve(r, want)
			}
		}
	}
}

// serve answers a request. The answer waits for the next write like any frame: a
// READY that a crash could take back must not be counted anywhere.
func (r *replica) serve(to *replica, want protocol.Want) {
	if r.machine == nil {
		return
	}
	a, held := answer{to: to, slot: want.Slot}, r.holding(want.Slot)
	if want.Ciphertext && held != nil && held.digest == want.Digest {
		a.ciphertext = held
	}
	if digest, ok := r.machine.Readied(want.Slot); want.Readies && ok {
		a.ready = r.w.batches[digest]
	} else if want.Readies && want.Slot.Number <= r.progress(want.Slot.Sender).Committed {
		a.ready = held
	}
	if to != nil && (a.ciphertext != nil || a.ready != nil) {
		r.next.answers = append(r.next.answers, a)
	}
}

// deliver hands an answer to the member that asked, or to what a crash has left of it.
func (a answer) deliver(from int) {
	r := a.to
	if r.machine == nil {
		return
	}
	if b := a.ciphertext; b != nil && b.validFor(a.slot) && r.machine.RepairCiphertext(a.slot, b.digest) {
		r.next.held = append(r.next.held, b)
		r.w.counts[countRepairedCiphertexts]++
		r.w.note(a.slot, "%d repairs the ciphertext of %v with %v from %d", r.id, a.slot, b, from)
	}
	if a.ready != nil {
		r.machine.RepairReady(from, a.slot, a.ready.digest)
		r.hear(from, protocol.Ready, a.ready)
		r.w.counts[countRepairedReadies]++
		r.w.note(a.slot, "%d hears by repair of READY %v %v from %d", r.id, a.slot, a.ready, from)
	}
	r.settle()
}
