package sim

import (
	"slices"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
	mesh "github.com/bcrb-net/bcrb/streams"
)

// connections models a replica's streams: handshakes, logs, statements and repair.
type connections struct {
	greeted  set    // the members that have shaken hands
	links    []link // by member
	requests []*request
	serving  map[*engine.ReadyQuery]*request
}

type link struct {
	read, heard int  // how much of the member's log and statements the core has been given
	busy        bool // the core is not done with the last chunk
}

// A request is a request for repair.
type request struct {
	repair.Request
	server  *engine.Core  // the core that has been given the request
	answers []mesh.Answer // nil until the server may send them
}

func newConnections(r *replica) connections {
	c := connections{links: make([]link, r.in.size()), serving: map[*engine.ReadyQuery]*request{}}
	for member := range c.links {
		c.links[member].read = int(r.cursors[member].Position)
	}
	return c
}

// reaches reports whether a member is running the epoch, and the link from it is open.
func (r *replica) reaches(member int) bool {
	w, person := r.w, r.in.people[member]
	switch other := r.in.replicas[member]; {
	case member == r.self || w.faults.stalls(r.node.id, person, streams):
		return false
	case w.faulty.Has(person):
		return w.coalition.active
	default:
		return other != nil && (other.core != nil || other.baseline != nil)
	}
}

func (r *replica) linkState(member int) mesh.LinkState {
	return mesh.LinkState{Following: r.reaches(member)}
}

// greet shakes hands with a member, if it can be reached. The core starts once n−f−1 peers have been greeted.
func (r *replica) greet(member int) {
	if r.started || r.greeted.Has(member) || member != r.self && !r.reaches(member) {
		return
	}
	r.w.activity++
	if r.greeted |= only(member); r.greeted.Len() >= r.in.size()-r.in.group.Faults() {
		r.started = true
		r.handle(engine.Started{})
		r.node.wake()
	}
}

// follow gives the core up to limit frames of a member's log.
func (r *replica) follow(from, limit int) {
	w, l := r.w, &r.links[from]
	if r.greet(from); !r.active() || !r.reaches(from) || w.faults.stalls(r.node.id, r.in.people[from], logs) {
		return
	}
	if r.in.Ordered && w.faults.stalls(r.node.id, r.in.people[from], statements) { // the log carries them
		return
	}
	log := *r.logOf(from)
	if w.countIf(l.busy, countPaused); l.busy || l.read >= len(log) {
		return
	}
	frames := log[l.read:min(len(log), l.read+limit)]
	l.read += len(frames)
	w.activity++
	if r.baseline != nil {
		r.baseline.read(from, frames...)
		return
	}
	chunk := mesh.Chunk{Frames: make([]mesh.Incoming, len(frames)), Mark: mesh.Mark{Position: uint64(l.read)}}
	for i, f := range frames {
		if f.Kind == protocol.Init {
			f.Slot.Sender = from // on the wire an INIT names no sender
		}
		in := &chunk.Frames[i]
		if in.Frame = f; f.Kind == protocol.Init && f.Slot.Number > r.progress(from).Committed {
			in.Ciphertext = w.verify(f.Digest, f.Slot)
			in.Invalid = in.Ciphertext == nil
		}
		if r.hear(from, f.Kind, f.Digest); w.trace != nil {
			w.detail(r.batchOf(f), "%d is handed %v %v by %d", r.node.id, f.Kind, r.batchOf(f), r.in.people[from])
		}
	}
	l.busy = true
	if r.handle(engine.Chunk{Member: from, Chunk: chunk}); w.chance(w.faults.speed) {
		r.turn()
	}
}

// logOf returns the log that a member shows to this replica. A faulty member shows each reader a different
// one.
func (r *replica) logOf(member int) *[]protocol.Frame {
	if other := r.in.replicas[member]; other != nil {
		return &other.log
	}
	return r.lies[member]
}

// reopen breaks the stream of a member's log, and opens another at the core's cursor.
func (r *replica) reopen(member int) {
	r.handle(engine.Resume{Member: member})
	r.links[member].read, r.links[member].busy = int(r.core.Cursor(member).Position), false
}

// listen gives the core up to limit statements of a correct member.
func (r *replica) listen(from, limit int) {
	other, l := r.in.replicas[from], &r.links[from]
	if !r.stopped || !r.active() || other == nil || l.heard == len(other.said) ||
		!r.reaches(from) || r.w.faults.stalls(r.node.id, other.node.id, statements) {
		return
	}
	said := other.said[l.heard:min(len(other.said), l.heard+limit)]
	l.heard += len(said)
	r.w.activity++
	r.handle(engine.Heard{Member: from, Statements: said})
}

func (r *replica) collectForStreams(effects *engine.Effects) {
	for _, member := range effects.Consumed {
		r.links[member].busy = false
	}
	for _, q := range effects.Repair {
		r.requests = append(r.requests, &request{Request: q})
	}
	for _, query := range effects.Answered {
		q := r.serving[query]
		delete(r.serving, query)
		for i, ready := range mustValue(query.Readies(&r.disk)) {
			asked := query.Queries[i]
			if r.isCorrect() && ready != (protocol.Digest{}) && ready != r.readied[asked.Slot] {
				r.w.checker.Fail(check.Durability, "%d told of its READY for %v, which is not on its disk", r.node.id, r.w.batches[ready].Batch)
			}
			answer := mesh.Answer{Slot: asked.Slot, Ready: ready}
			if c := mustValue(r.Header(asked.Slot)); c.Data != nil && c.Digest == asked.Ciphertext {
				answer.Ciphertext = &c
			}
			q.answers = append(q.answers, answer)
		}
	}
}

// serve takes a peer's request. Its answers may have to wait for a write.
func (r *replica) serve(q *request) {
	query := &engine.ReadyQuery{Queries: q.Queries}
	q.server, r.serving[query] = r.core, q
	r.handle(query)
}

// repair advances the replica's requests for repair. A request to a peer that is gone ends with no answers, and
// the core then asks the next peer at once. So repair handles as many requests as there are members, which lets
// the core try each peer in one call.
func (r *replica) repair() {
	for range r.in.size() {
		i := slices.IndexFunc(r.requests, func(q *request) bool { return r.w.chance(r.w.faults.repair) && r.hasEnded(q) })
		if i < 0 {
			return
		}
		q := r.requests[i]
		r.requests = slices.Delete(r.requests, i, i+1)
		ended := engine.RepairEnded{Request: q.Request, At: r.w.now}
		for _, answer := range q.answers {
			if ended.Count(answer) {
				r.repaired(q.Member, answer)
			}
		}
		r.handle(ended)
		r.turn()
	}
}

func (r *replica) hasEnded(q *request) bool {
	other := r.in.replicas[q.Member]
	switch {
	case !r.reaches(q.Member):
		return true
	case other == nil:
		q.answers = answersTo(q.Queries, r, r.in.liar(q.Member))
		return true
	case q.server == nil:
		other.serve(q)
	}
	return q.answers != nil || q.server != other.core
}

func answersTo(queries []wire.Query, to *replica, a adversary) (answers []mesh.Answer) {
	for _, query := range queries {
		answers = append(answers, a.answer(to, query))
	}
	return answers
}

func (r *replica) repaired(from int, answer mesh.Answer) {
	w, b := r.w, r.w.batches[answer.Ready]
	if w.countIf(b != nil, countRepairedReadies); b != nil {
		w.detail(b, "%d hears by repair of READY %v from %d", r.node.id, b, r.in.people[from])
		r.hear(from, protocol.Ready, answer.Ready)
	}
	r.handle(engine.Repaired{Member: from, Answer: answer})
}
