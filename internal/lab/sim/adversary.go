package sim

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/protocol"
)

// A role is a named kind of adversary.
type role struct {
	name string
	new  func(accomplice) adversary
}

var frontRunRole = &role{"front-run", func(a accomplice) adversary { return frontRun{a} }}

var roles = []*role{
	frontRunRole,
	{"equivocate", func(a accomplice) adversary { return equivocate{a} }},
	{"withhold", newWithhold},
	{"bad-share", func(a accomplice) adversary { return badShare{a} }},
	{"copy-ciphertext", func(a accomplice) adversary { return copyCiphertext{a} }},
	{"garbage", func(a accomplice) adversary { return garbage{a} }},
	{"flood", func(a accomplice) adversary { return flood{a} }},
	{"lie-in-repair", func(a accomplice) adversary { return lieInRepair{a} }},
	{"lie-at-reconnect", func(a accomplice) adversary { return lieAtReconnect{a} }},
	{"twins", newTwins},
}

// frontRun answers a correct member's batch the instant that it can read it. Then
// it cuts the member that lags most off from that batch's sender, and has the
// coalition rush the answer to everyone.
type frontRun struct{ accomplice }

func (frontRun) compose(protocol.Slot) []*batch { return nil } // it keeps its window free

func (a frontRun) decrypted(target *batch) {
	w, sender := a.w, target.slot.Sender
	s, room := w.nextSlot(a.id)
	victim := slices.MinFunc(w.correct, func(p, q *peer) int {
		return int(p.progress(sender).Committed) - int(q.progress(sender).Committed)
	})
	if !room || w.roles[sender] != nil || victim.progress(sender).Delivered >= target.slot.Number {
		return
	}
	w.counts[countFrontRuns]++
	b := w.seal(s, sound)
	b.answers = target
	w.offer(b)
	w.note(s, "%d races %v, its answer to %v, to %d", a.id, b, target, victim.id)
	w.sky.stalled[victim.id][sender], w.sky.favoured[victim.id][sender] = true, false
	for _, to := range w.correct {
		w.sky.favoured[to.id][a.id] = true
		w.back(to, a.id)
	}
}

// equivocate fills a slot with two batches. Members are offered one or the other,
// and the second too when the weather changes.
type equivocate struct{ accomplice }

func (a equivocate) compose(s protocol.Slot) []*batch {
	a.w.counts[countEquivocations]++
	return []*batch{a.w.seal(s, sound), a.w.seal(s, sound)}
}

// withhold keeps some kinds of frame from each of its victims, for the whole run.
type withhold struct {
	accomplice
	kinds []int // by member: a bit for each kind
}

func newWithhold(a accomplice) adversary {
	const inits, votes, shares = 1 << protocol.Init, 1<<protocol.Echo | 1<<protocol.Ready, 1 << protocol.Ack
	kinds := make([]int, a.w.size())
	for range 1 + a.w.IntN(a.w.tolerated()+1) {
		kinds[pick(a.w.dice, a.w.correct...).id] = pick(a.w.dice, inits, inits, votes, shares, inits|votes|shares)
	}
	return withhold{a, kinds}
}

func (a withhold) say(to *peer, kind protocol.Kind, b *batch) {
	if a.kinds[to.id]&(1<<kind) != 0 {
		a.w.counts[countWithheld]++
		return
	}
	a.accomplice.say(to, kind, b)
}

func (withhold) serve(*replica, protocol.Want) {}

// badShare sends wrong shares. It also seals two-faced batches, and waits until a
// member lacks just one share to send the one that makes the text appear there.
type badShare struct{ accomplice }

func (a badShare) compose(s protocol.Slot) []*batch { return []*batch{a.w.seal(s, twoFaced)} }

func (a badShare) say(to *peer, kind protocol.Kind, b *batch) {
	if kind != protocol.Ack {
		a.accomplice.say(to, kind, b)
	} else if b.slot.Sender != a.id {
		a.w.counts[countBadShares]++
		another := a.w.cipher.share((a.id+1)%a.w.size(), b)
		a.send(to, entry{kind, b.slot, b, pick(a.w.dice, &another, &protocol.Share{0xff})})
	}
}

func (a badShare) move(to *peer) {
	at := to.progress(a.id)
	if at.Committed == at.Delivered {
		return
	}
	b := a.w.offers[a.id][at.Delivered][0]
	var others []int
	for voter := range a.w.size() {
		if to.engine.(*replica).machine.Acked(voter, a.id) >= b.slot.Number {
			others = append(others, voter)
		}
	}
	if len(others) == a.w.size()-a.w.tolerated()-1 && !slices.Contains(others, a.id) && b.valid {
		a.w.counts[countAimedShares]++
		a.send(to, entry{protocol.Ack, b.slot, b, new(a.w.cipher.aim(b, a.id, others))})
	}
}

// copyCiphertext offers a pending ciphertext in its own slot, to have it opened
// early. A batch of its own stands by, so that the slot can still be filled.
type copyCiphertext struct{ accomplice }

func (a copyCiphertext) compose(s protocol.Slot) []*batch {
	rivals := a.accomplice.compose(s)
	if original := a.w.recent(); original != nil {
		a.w.counts[countCopies]++
		rivals = slices.Insert(rivals, a.w.IntN(2), a.w.copyTo(s, original))
	}
	return rivals
}

// garbage seals batches that fail their proof, their decryption or the grammar.
type garbage struct{ accomplice }

func (a garbage) compose(s protocol.Slot) []*batch {
	b := a.w.seal(s, pick(a.w.dice, unproven, unparsable, twoFaced, sound))
	if b.form == unproven {
		return append(a.accomplice.compose(s), b)
	}
	return []*batch{b}
}

// flood sends repeats, frames for far slots and for slots that never commit,
// malformed frames, and requests for repair.
type flood struct{ accomplice }

func (a flood) move(to *peer) {
	w := a.w
	b := w.recent()
	if b == nil {
		return
	}
	w.counts[countFlooded]++
	e := entry{pick(w.dice, protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack), b.slot, b, new(protocol.Share)}
	switch sent := to.follows[a.id].entries; w.IntN(8) {
	case 0, 1:
		if len(sent) > 0 {
			e = pick(w.dice, sent...)
		}
	case 2, 3:
		e.slot.Number = to.progress(e.slot.Sender).Committed + 1 + w.Uint64N(w.window)
	case 4:
		// A far slot pauses the log for good, so that one is rare.
		e.slot.Number += w.window
		if w.chance(0.05) {
			e.slot.Number = math.MaxUint64
		}
	case 5:
		e.kind, e.slot = protocol.Kind(w.IntN(7)), protocol.Slot{Sender: w.IntN(w.size()+2) - 1, Number: w.Uint64N(2)}
	case 6:
		e.slot.Number += w.Uint64N(2 * w.window)
		to.engine.(*replica).serve(nil, protocol.Want{Slot: e.slot, Digest: b.digest, Ciphertext: true, Readies: true})
		return
	}
	a.send(to, e)
}

// lieInRepair answers with other ciphertexts and with READYs that its log does not
// hold, asked or not. It equivocates too, to have something to lie with.
type lieInRepair struct{ accomplice }

func (a lieInRepair) compose(s protocol.Slot) []*batch { return equivocate(a).compose(s) }

func (a lieInRepair) move(to *peer) {
	if b := a.w.recent(); b != nil {
		a.serve(to.engine.(*replica), protocol.Want{Slot: b.slot})
	}
}

func (a lieInRepair) serve(to *replica, want protocol.Want) {
	a.w.counts[countRepairLies]++
	stock := append([]*batch{a.w.recent()}, a.w.rivals(want.Slot)...)
	answer{to, want.Slot, pick(a.w.dice, stock...), pick(a.w.dice, stock...)}.deliver(a.id)
}

// lieAtReconnect resumes its log with other frames than it sent before: from an
// earlier position, in another order, and for rival batches. A member that has
// crashed thus reads two stories at the same positions.
type lieAtReconnect struct{ accomplice }

func (a lieAtReconnect) compose(s protocol.Slot) []*batch { return equivocate(a).compose(s) }

func (a lieAtReconnect) move(to *peer) {
	if a.w.chance(0.05) {
		a.reconnect(to)
	}
}

func (a lieAtReconnect) reconnect(to *peer) {
	w, l, position := a.w, to.follows[a.id], to.cursor[a.id]
	story := slices.Clone(l.entries[max(0, position-w.IntN(4)):])
	if len(story) == 0 {
		return
	}
	w.counts[countRewrites]++
	w.Shuffle(len(story), func(i, j int) { story[i], story[j] = story[j], story[i] })
	for i, e := range story {
		story[i].batch = pick(w.dice, w.rivals(e.slot)...)
	}
	l.entries = append(l.entries[:position], story...)
}

// twins are two honest copies with one identity. Each member follows one of them,
// and now and then the other from the same position. Real streams would refuse
// that switch, so this is the harder case.
type twins struct {
	accomplice
	copies [2]*peer
}

func newTwins(a accomplice) adversary {
	t := twins{a, [2]*peer{a.w.addPeer(a.id), a.w.addPeer(a.id)}}
	for _, p := range a.w.correct {
		t.reconnect(p)
	}
	return t
}

func (twins) compose(protocol.Slot) []*batch   { return nil }
func (twins) say(*peer, protocol.Kind, *batch) {}
func (twins) serve(*replica, protocol.Want)    {}

func (a twins) move(to *peer) {
	if a.w.chance(0.02) {
		a.reconnect(to)
	}
}

func (a twins) reconnect(to *peer) { to.follows[a.id] = &a.copies[a.w.IntN(2)].own }
