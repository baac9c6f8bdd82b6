package node

import (
	"maps"
	"math/rand/v2"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The repairer decides when to ask whom for what the machine wants. READYs are
// small, and asked of everyone. A ciphertext is asked of one peer at a time: first
// the one that has answered fastest, then each in turn, for as long as it takes.
type repairer struct {
	lacks  map[protocol.Slot]*lack // at most one for each slot in the window
	peers  []repairPeer
	ticked bool
}

type lack struct {
	noticed time.Time
	retry   time.Time // no ciphertext is asked for before this
	tries   int
	asked   int // the last peer, if tries > 0
}

type repairPeer struct {
	// As one to ask.
	busy         bool
	busySince    time.Time
	cost         time.Duration // of one ciphertext, lately
	askedReadies time.Time

	eagerUntil time.Time // as a sender: until then its log gets no grace

	// For the plan being made.
	online  bool
	queries []streams.Query
}

func newRepairer(members int) repairer {
	return repairer{lacks: map[protocol.Slot]*lack{}, peers: make([]repairPeer, members)}
}

func (l *loop) planRepair() {
	r := &l.repair
	ticked := r.ticked
	if r.ticked = false; ticked {
		maps.DeleteFunc(r.lacks, func(s protocol.Slot, _ *lack) bool { return s.Number <= l.machine.Progress(s.Sender).Committed })
	}
	var now time.Time
	var rest time.Duration
	var overdueReadies []streams.Query
	for want := range l.machine.Wants() {
		if !want.Ciphertext && !ticked {
			continue // every slot lacks READYs for a moment
		}
		if now.IsZero() {
			now, rest = time.Now(), l.survey()
		}
		lack := r.lackOf(want.Slot, now)
		if want.Ciphertext {
			r.planCiphertext(want, lack, now)
		}
		if want.Readies && now.Sub(lack.noticed) >= rest {
			overdueReadies = append(overdueReadies, streams.Query{Slot: want.Slot})
		}
	}
	if now.IsZero() {
		return
	}
	// Some wants are never met, and must not crowd the others out of every request.
	rand.Shuffle(len(overdueReadies), func(i, j int) { overdueReadies[i], overdueReadies[j] = overdueReadies[j], overdueReadies[i] })
	for member := range r.peers {
		p := &r.peers[member]
		if p.free() && len(overdueReadies) > 0 && now.Sub(p.askedReadies) >= rest {
			p.askedReadies = now
			p.queries = append(p.queries, overdueReadies[:min(len(overdueReadies), maxQueries-len(p.queries))]...)
		}
		if queries := p.queries; len(queries) > 0 {
			p.busy, p.busySince, p.queries = true, now, nil
			l.spawn(func() error { return l.request(member, queries) })
		}
	}
}

// survey notes who is online, and returns how long READYs are given to come by log.
func (l *loop) survey() time.Duration {
	for member := range l.repair.peers {
		l.repair.peers[member].online = member != l.self && l.mesh.Link(member).Following
	}
	if l.anyLogPaused() {
		return repairGrace
	}
	return readyRepairRest
}

func (p *repairPeer) free() bool { return p.online && !p.busy && len(p.queries) < maxQueries }

func (r *repairer) lackOf(slot protocol.Slot, now time.Time) *lack {
	if r.lacks[slot] == nil {
		r.lacks[slot] = &lack{noticed: now}
	}
	return r.lacks[slot]
}

func (r *repairer) planCiphertext(want protocol.Want, lack *lack, now time.Time) {
	sender := &r.peers[want.Slot.Sender]
	mayComeByLog := sender.online && now.After(sender.eagerUntil) && now.Sub(lack.noticed) < repairGrace
	if mayComeByLog || now.Before(lack.retry) {
		return
	}
	member, ok := r.fastest(want.Slot.Sender, now)
	if lack.tries > 0 || now.Sub(lack.noticed) > repairPatience {
		member, ok = r.nextInTurn(lack, now)
	}
	if ok {
		lack.asked, lack.retry = member, now.Add(repairPatience<<min(lack.tries, 3))
		lack.tries++
		r.peers[member].queries = append(r.peers[member].queries, streams.Query{Slot: want.Slot, Ciphertext: want.Digest})
	}
}

// fastest picks a free peer other than the sender, who has had its chance. It would
// rather wait for a busy one than use one that is much slower. Time spent busy counts
// as cost, or a faulty peer could answer fast once and then keep us waiting for ever.
func (r *repairer) fastest(sender int, now time.Time) (member int, ok bool) {
	best := time.Duration(-1)
	for i := range r.peers {
		p := &r.peers[i]
		if i == sender || !p.online {
			continue
		}
		cost := p.cost
		if p.busy {
			cost = max(cost, now.Sub(p.busySince))
		}
		if best < 0 || cost < best {
			best = cost
		}
		if p.free() && (!ok || p.cost < r.peers[member].cost) {
			member, ok = i, true
		}
	}
	return member, ok && (best == 0 || r.peers[member].cost <= 4*best)
}

// nextInTurn reaches every peer in the end, whatever the faulty ones do.
func (r *repairer) nextInTurn(lack *lack, now time.Time) (member int, ok bool) {
	for step := range r.peers {
		member = (lack.asked + 1 + step) % len(r.peers)
		p := &r.peers[member]
		if p.free() {
			return member, true
		}
		if p.online && now.Sub(lack.retry) < repairPatience {
			break // it may soon be free
		}
	}
	return 0, false
}

// request runs off the loop. It takes in one answer before it reads the next.
func (l *loop) request(member int, queries []streams.Query) error {
	began, got := time.Now(), 0
	err := l.mesh.Repair(l.ctx, member, queries, func(a streams.Answer) error {
		if a.Ciphertext != nil {
			got++
		}
		return l.ask(l.ctx, l.inputs, func() { l.onAnswer(member, a) })
	})
	if err != nil && l.ctx.Err() == nil {
		log.Debugw("repair failed", "member", l.group.Member(member).Name, "cause", err)
	}
	return l.post(l.ctx, l.calls, func() error {
		l.repair.onRequestEnded(member, queries, got, time.Since(began))
		return nil
	})
}

func (l *loop) onAnswer(member int, a streams.Answer) {
	if a.Ready != (protocol.Digest{}) {
		l.machine.RepairReady(member, a.Slot, a.Ready)
	}
	if a.Ciphertext != nil && l.machine.RepairCiphertext(a.Slot, a.Ciphertext.Digest) {
		l.hold(a.Slot, *a.Ciphertext)
		l.repair.peers[a.Slot.Sender].eagerUntil = time.Now().Add(repairEagerly)
		l.metrics.repaired.Inc()
	}
}

func (r *repairer) onRequestEnded(member int, queries []streams.Query, got int, took time.Duration) {
	p, asked := &r.peers[member], 0
	p.busy = false
	for _, q := range queries {
		if q.Ciphertext == (protocol.Digest{}) {
			continue
		}
		asked++
		if lack := r.lacks[q.Slot]; lack != nil && lack.asked == member {
			lack.retry = time.Now().Add(time.Millisecond << min(lack.tries, 10))
		}
	}
	if got < asked {
		p.cost += repairGrace
	} else if asked > 0 {
		p.cost = (p.cost + took/time.Duration(asked)) / 2
	}
}
