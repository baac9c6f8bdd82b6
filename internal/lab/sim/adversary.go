package sim

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/forge"
	"github.com/bcrb-net/bcrb/protocol"
	mesh "github.com/bcrb-net/bcrb/streams"
)

// A role is a named kind of adversary.
type role struct {
	name     string
	evidence counter // counts the events which show that its attack is under way
	new      func(baseAdversary) adversary
}

var (
	frontRunRole = &role{"front-run", countFrontRuns, func(a baseAdversary) adversary { return frontRun{a} }}
	mixedRole    = &role{"mixed", countBadShares, func(a baseAdversary) adversary { return mixed{a} }}

	roles = []*role{
		frontRunRole,
		{"equivocate", countEquivocations, func(a baseAdversary) adversary { return equivocate{a} }},
		{"withhold", countWithheld, newWithhold},
		{"bad-share", countAimedShares, func(a baseAdversary) adversary { return badShare{a} }},
		{"copy-ciphertext", countCopies, func(a baseAdversary) adversary { return copyCiphertext{a} }},
		{"garbage", countGarbage, func(a baseAdversary) adversary { return garbage{a} }},
		{"flood", countFlooded, func(a baseAdversary) adversary { return flood{a} }},
		{"lie-in-repair", countRepairLies, func(a baseAdversary) adversary { return lieInRepair{a} }},
		{"lie-at-reconnect", countRewrites, func(a baseAdversary) adversary { return lieAtReconnect{a} }},
		{"twins", countTwinBatches, newTwins},
	}
)

// An adversary is one faulty member in one epoch's broadcast.
type adversary interface {
	member() int
	// compose returns the batches that the member offers for its next slot. An equivocator returns more than
	// one.
	compose(s protocol.Slot) []*batch
	// say asks the member to send a frame to a replica, on behalf of the coalition.
	say(to *replica, kind protocol.Kind, b *batch)
	// speak asks the member to send a frame of statements to a replica, on behalf of the coalition.
	speak(to *replica, statements string)
	// move lets the member act on its own initiative.
	move(to *replica)
	// answer replies to a query for repair.
	answer(to *replica, q wire.Query) mesh.Answer
	// reconnect tells the member that a replica is resuming the member's log, perhaps from an earlier
	// position.
	reconnect(to *replica)
}

// A baseAdversary does what the coalition asks, and no more. The other adversaries embed it.
type baseAdversary struct {
	w  *world
	in *epoch
	id int // its member number
}

func (a baseAdversary) member() int      { return a.id }
func (baseAdversary) move(*replica)      {}
func (baseAdversary) reconnect(*replica) {}

func (a baseAdversary) compose(s protocol.Slot) []*batch { return []*batch{a.seal(s, wellFormed)} }

func (a baseAdversary) seal(s protocol.Slot, f form) *batch {
	return a.w.seal(a.in, s, a.w.write(a.in, a.in.people[a.id], 1+a.w.IntN(2)), f)
}

func (a baseAdversary) say(to *replica, kind protocol.Kind, b *batch) {
	if kind == protocol.Ack {
		a.acknowledge(to, b, a.w.share(a.id, b))
	} else {
		a.send(to, protocol.Frame{Kind: kind, Slot: b.slot, Digest: b.Digest})
	}
}

func (a baseAdversary) speak(to *replica, statements string) {
	a.send(to, protocol.Frame{Kind: protocol.Statements, Statements: statements})
}

func (a baseAdversary) acknowledge(to *replica, b *batch, share protocol.Share) {
	a.send(to, protocol.Frame{Kind: protocol.Ack, Slot: b.slot, Share: share})
}

// send appends a frame to the log that this member shows to one replica.
func (a baseAdversary) send(to *replica, f protocol.Frame) {
	*to.lies[a.id] = append(*to.lies[a.id], f)
}

func (a baseAdversary) answer(to *replica, q wire.Query) mesh.Answer {
	if rivals := a.rivals(q.Slot); len(rivals) > 0 && a.w.coalition.favoured[to.node.id].Has(a.in.people[q.Slot.Sender]) {
		ready := rivals[a.w.coalition.version[to.node.id]%len(rivals)]
		return mesh.Answer{Slot: q.Slot, Ready: ready.Digest, Ciphertext: a.w.verify(q.Ciphertext, q.Slot)}
	}
	return mesh.Answer{Slot: q.Slot}
}

// rivals returns the batches on offer for a slot.
func (a baseAdversary) rivals(s protocol.Slot) []*batch {
	if s.Sender < 0 || s.Sender >= a.in.size() || s.Number == 0 || s.Number > uint64(len(a.in.offers[s.Sender])) {
		return nil
	}
	return a.in.offers[s.Sender][s.Number-1]
}

// recent returns some batch from the last few slots of some sender, or nil.
func (a baseAdversary) recent() *batch {
	slots := pick(a.w.rng, a.in.offers...)
	if len(slots) == 0 {
		return nil
	}
	return pick(a.w.rng, pick(a.w.rng, slots[max(0, len(slots)-3):]...)...)
}

// frontRun is an adversary that publishes only answers to other members' batches, and tries to get them
// delivered first. [coalition.frontRun] makes the answers. Publishing nothing else keeps the member's window
// free for them.
type frontRun struct{ baseAdversary }

func (frontRun) compose(protocol.Slot) []*batch { return nil }

// mixed is an adversary that cheats only now and then, so that the group can get through its changes of
// members. It may equivocate, send garbage or send a wrong share. It may also send an ACK without its share,
// and the share separately, which a correct member does only while the epoch is closing.
type mixed struct{ baseAdversary }

func (a mixed) compose(s protocol.Slot) (rivals []*batch) {
	for range pick(a.w.rng, 1, 1, 1, 2) {
		rivals = append(rivals, a.seal(s, pick(a.w.rng, unparsable, wellFormed, wellFormed, wellFormed, wellFormed)))
	}
	return rivals
}

func (a mixed) say(to *replica, kind protocol.Kind, b *batch) {
	switch roll := a.w.IntN(20); {
	case kind != protocol.Ack || roll > 2:
		a.baseAdversary.say(to, kind, b)
	case roll == 0:
		badShare(a).say(to, kind, b)
	default:
		a.send(to, protocol.Frame{Kind: protocol.Blank, Slot: b.slot})
		a.send(to, protocol.Frame{Kind: protocol.Reveal, Slot: b.slot, Share: a.w.share(a.id, b)})
	}
}

// equivocate fills a slot with two batches. Each member is offered one of them, and may be offered the other
// when the phase changes.
type equivocate struct{ baseAdversary }

func (a equivocate) compose(s protocol.Slot) []*batch {
	a.w.count(countEquivocations)
	return []*batch{a.seal(s, wellFormed), a.seal(s, wellFormed)}
}

// withhold keeps some kinds of frame from each of its victims for a whole epoch, and answers no repair.
type withhold struct {
	baseAdversary
	kinds []int // by member: a bit for each kind
}

func newWithhold(a baseAdversary) adversary {
	const inits, votes, shares = 1 << protocol.Init, 1<<protocol.Echo | 1<<protocol.Ready, 1 << protocol.Ack
	kinds := make([]int, a.in.size())
	for range 1 + a.w.IntN(a.in.group.Faults()+2) {
		kinds[a.w.IntN(len(kinds))] = pick(a.w.rng, inits, inits, votes, shares, inits|votes|shares)
	}
	return withhold{a, kinds}
}

func (a withhold) say(to *replica, kind protocol.Kind, b *batch) {
	if a.kinds[to.self]&(1<<kind) != 0 {
		a.w.count(countWithheld)
		return
	}
	a.baseAdversary.say(to, kind, b)
}

func (withhold) answer(_ *replica, q wire.Query) mesh.Answer { return mesh.Answer{Slot: q.Slot} }

// badShare sends wrong decryption shares. Its own batches are two-faced: correct shares decrypt them to
// garbage, but a forged share can make them decrypt to a text. When a member lacks just one share of such a
// batch, badShare sends it that forged share.
type badShare struct{ baseAdversary }

func (a badShare) compose(s protocol.Slot) []*batch { return []*batch{a.seal(s, twoFaced)} }

func (a badShare) say(to *replica, kind protocol.Kind, b *batch) {
	if kind != protocol.Ack {
		a.baseAdversary.say(to, kind, b)
	} else if b.slot.Sender != a.id {
		a.w.count(countBadShares)
		a.acknowledge(to, b, pick(a.w.rng, a.w.share((a.id+1)%a.in.size(), b), protocol.Share{0xff}))
	}
}

func (a badShare) move(to *replica) {
	at := to.progress(a.id)
	if at.Committed == at.Delivered {
		return
	}
	b := a.in.offers[a.id][at.Delivered][0]
	var others []protocol.MemberShare
	for voter := range a.in.size() {
		if voter != a.id && to.core.Broadcast().Acked(voter, a.id) >= b.Slot {
			others = append(others, protocol.MemberShare{Member: voter, Share: a.w.share(voter, b)})
		}
	}
	if len(others) == a.in.Threshold-1 && to.core.Broadcast().Acked(a.id, a.id) < b.Slot {
		a.w.count(countAimedShares)
		forged := protocol.Share{0xff}
		if a.w.real {
			forged = forge.AimShare(a.id, others)
		}
		a.acknowledge(to, b, forged)
	}
}

// copyCiphertext offers another member's pending ciphertext in its own slot, to get it decrypted early. It
// also offers a batch of its own, so that the slot can still be filled.
type copyCiphertext struct{ baseAdversary }

func (a copyCiphertext) compose(s protocol.Slot) []*batch {
	rivals := a.baseAdversary.compose(s)
	if original := a.recent(); original != nil {
		a.w.count(countCopies)
		a.w.sealed++
		copied := *original
		copied.slot, copied.number = s, a.w.sealed
		rivals = slices.Insert(rivals, a.w.IntN(2), &copied)
	}
	return rivals
}

// garbage sends batches that fail their proof, do not decrypt, or do not parse.
type garbage struct{ baseAdversary }

func (a garbage) compose(s protocol.Slot) []*batch {
	b := a.seal(s, pick(a.w.rng, unproven, unparsable, twoFaced, wellFormed))
	if b.form == unproven {
		return append(a.baseAdversary.compose(s), b)
	}
	return []*batch{b}
}

// flood sends repeats, frames for far slots and for slots that never commit, malformed frames,
// and requests for repair.
type flood struct{ baseAdversary }

func (a flood) move(to *replica) {
	w, b := a.w, a.recent()
	if b == nil {
		return
	}
	w.count(countFlooded)
	f := protocol.Frame{Kind: pick(w.rng, protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack), Slot: b.slot, Digest: b.Digest}
	switch sent := *to.lies[a.id]; w.IntN(8) {
	case 0, 1:
		if len(sent) > 0 {
			f = pick(w.rng, sent...)
		}
	case 2, 3:
		f.Slot.Number = to.progress(f.Slot.Sender).Committed + 1 + w.Uint64N(w.window)
	case 4:
		// A receiver stops reading a log at a slot beyond its window. For the highest slot number it would
		// never read on, so choose that number rarely.
		if f.Slot.Number += w.window; w.chance(0.05) {
			f.Slot.Number = math.MaxUint64
		}
	case 5:
		f.Kind, f.Slot = protocol.Kind(w.IntN(7)), protocol.Slot{Sender: w.IntN(a.in.size()+2) - 1, Number: w.Uint64N(2)}
	case 6:
		q := new(request)
		q.Queries = []wire.Query{{Slot: protocol.Slot{Sender: f.Slot.Sender, Number: f.Slot.Number + w.Uint64N(2*w.window)}, Ciphertext: b.Digest}}
		to.serve(q)
		return
	}
	a.send(to, f)
}

// lieInRepair answers requests for repair with other ciphertexts, and with READYs that are not in its log. It
// also sends such answers unasked. It equivocates, so that it has other ciphertexts to answer with.
type lieInRepair struct{ baseAdversary }

func (a lieInRepair) compose(s protocol.Slot) []*batch { return equivocate(a).compose(s) }

func (a lieInRepair) move(to *replica) {
	if b := a.recent(); b != nil {
		to.repaired(a.id, a.answer(to, wire.Query{Slot: b.slot}))
	}
}

func (a lieInRepair) answer(_ *replica, q wire.Query) mesh.Answer {
	stock := a.rivals(q.Slot)
	if b := a.recent(); b != nil {
		stock = append(slices.Clip(stock), b)
	}
	if len(stock) == 0 {
		return mesh.Answer{Slot: q.Slot}
	}
	a.w.count(countRepairLies)
	return mesh.Answer{Slot: q.Slot, Ready: pick(a.w.rng, stock...).Digest, Ciphertext: a.w.verify(pick(a.w.rng, stock...).Digest, q.Slot)}
}

// lieAtReconnect resumes its log with other frames than it sent before: from an earlier position, in another
// order, and for rival batches. So a member that has crashed reads two different logs at the same positions.
type lieAtReconnect struct{ baseAdversary }

func (a lieAtReconnect) compose(s protocol.Slot) []*batch { return equivocate(a).compose(s) }

func (a lieAtReconnect) move(to *replica) {
	if a.w.chance(0.05) {
		a.reconnect(to)
	}
}

func (a lieAtReconnect) reconnect(to *replica) {
	to.reopen(a.id)
	w, log, position := a.w, *to.lies[a.id], to.links[a.id].read
	story := slices.Clone(log[max(0, position-w.IntN(4)):])
	w.countIf(len(story) > 0, countRewrites)
	w.Shuffle(len(story), func(i, j int) { story[i], story[j] = story[j], story[i] })
	for i, f := range story {
		if f.Kind < protocol.Ack {
			story[i].Digest = pick(w.rng, a.rivals(f.Slot)...).Digest
		}
	}
	*to.lies[a.id] = append(log[:position], story...)
}

// twins are two honest nodes with one identity, which together act as one faulty member. Each correct member
// reads one twin's log, and sometimes switches to the other twin's log at the same position. Real streams would
// refuse that switch, so the simulated attack is stronger than a real one.
type twins struct {
	baseAdversary
	copies [2]*replica
}

func newTwins(a baseAdversary) adversary {
	person := a.in.people[a.id]
	return twins{a, [2]*replica{a.w.addNode(person).found(a.in), a.w.addNode(person).found(a.in)}}
}

func (twins) say(*replica, protocol.Kind, *batch) {}
func (twins) speak(*replica, string)              {}

func (a twins) compose(protocol.Slot) []*batch {
	for _, r := range a.copies {
		r.publish()
	}
	return nil
}

func (a twins) move(to *replica) {
	if a.w.chance(0.02) {
		a.reconnect(to)
	}
}

func (a twins) reconnect(to *replica) {
	to.reopen(a.id)
	to.lies[a.id] = &a.copies[a.w.IntN(2)].log
}
