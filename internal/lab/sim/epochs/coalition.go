package epochs

import (
	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/protocol"
)

// The coalition is all faulty people, members or not. It sees everything, runs no machine,
// tells each node what it likes, and is heard at once. It cannot forge a signature or a
// share of a correct member.
type coalition struct {
	w *world
	stance
	readable []*batch // what it can read since its last look
	told     map[[2]int]*telling
}

// A manner is how the coalition deals with one node in one matter.
type manner uint8

const (
	silent  manner = iota
	helpful        // it says what brings that node furthest, whatever it tells the others
	lying
)

// A stance lasts for one phase.
type stance struct {
	statements, notices [judge.People]manner // by recipient
	lists               manner
	favoured            [judge.People]set // by recipient: the authors whose batches it votes for
	version             [judge.People]int // and which of a slot's rivals
	generous            bool              // it hands out its shares
	frontRuns           bool

	deals, signs bool // in ceremonies
	hoards       bool // its confirmations, until a rival has a mandate
	asks         bool // for the renewal
	candid       bool // it says only which epoch it has started
}

// A plot is what the coalition has told one engine.
type plot struct {
	sent     []uint8 // by batch: a bit for each kind of frame
	mirrored int     // how many of its own statements it has had back
}

func (e *epoch) offer(b *batch) {
	slots := &e.offers[b.slot.Sender]
	for uint64(len(*slots)) < b.slot.Number {
		*slots = append(*slots, nil)
	}
	(*slots)[b.slot.Number-1] = append((*slots)[b.slot.Number-1], b)
}

// compose fills a faulty member's next slot: at times with garbage, or with two batches.
func (c *coalition) compose(e *epoch, member int) {
	w, slot := c.w, protocol.Slot{Sender: member, Number: uint64(len(e.offers[member])) + 1}
	for range pick(w.dice, 1, 1, 1, 2) {
		e.offer(w.seal(e, slot, &judge.Text{Author: e.people[member], Messages: pick(w.dice, 0, 1, 1, 1, 2)}))
	}
}

// frontRun answers a batch the moment that it can be read, cuts off from its author a
// member that has not committed it, and rushes the answer to everyone.
func (c *coalition) frontRun() {
	w := c.w
	for _, target := range c.readable {
		e := w.line[target.Epoch.Number]
		if !c.frontRuns || len(e.liars) == 0 || w.faulty.Has(target.Author) {
			continue
		}
		liar := pick(w.dice, e.liars...)
		w.counts[countFrontRuns]++
		c.compose(e, liar)
		for _, s := range e.seats {
			if s == nil || !s.running() {
				continue
			}
			c.favoured[s.node.id] |= only(e.people[liar])
			if s.broadcast.Progress(target.slot.Sender).Committed < target.Slot && w.chance(0.5) {
				w.sky.stalled[logs][s.node.id] |= only(target.Author)
				c.favoured[s.node.id] &^= only(target.Author)
			}
		}
	}
	c.readable = c.readable[:0]
}

// visit gives the coalition a moment with one engine.
func (c *coalition) visit(s *seat) {
	if len(s.in.liars) == 0 || c.w.sky.calm {
		return
	}
	for _, liar := range s.in.liars {
		s.greet(liar)
	}
	if !s.running() || !c.w.chance(c.w.sky.speed) {
		return
	}
	for sender := range s.in.offers {
		c.back(s, sender)
	}
	switch manner := c.statements[s.node.id]; {
	case len(s.said) == 0:
	case manner == helpful:
		c.mirror(s, 0)
	case manner == lying:
		c.mirror(s, 0.5)
	}
	s.settle()
}

// back helps a member with all of a sender's batches that it has room for.
func (c *coalition) back(s *seat, sender int) {
	w, at := c.w, s.broadcast.Progress(sender)
	favoured := c.favoured[s.node.id].Has(s.in.people[sender])
	for number := at.Delivered + 1; number <= min(at.Committed+w.window, uint64(len(s.in.offers[sender]))); number++ {
		rivals := s.in.offers[sender][number-1]
		b := rivals[c.version[s.node.id]%len(rivals)]
		switch {
		case number <= at.Committed && c.generous:
			c.send(s, protocol.Ack, s.holding(b.slot))
		case number > at.Committed && favoured:
			c.send(s, protocol.Init, b)
			c.send(s, protocol.Echo, b)
			c.send(s, protocol.Ready, b)
		}
	}
}

// send has all faulty members say one thing, unless they have said it before.
func (c *coalition) send(s *seat, kind protocol.Kind, b *batch) {
	for len(s.plot.sent) <= b.number {
		s.plot.sent = append(s.plot.sent, 0)
	}
	if s.plot.sent[b.number]&(1<<kind) != 0 {
		return
	}
	s.plot.sent[b.number] |= 1 << kind
	for _, liar := range s.in.liars {
		switch {
		case kind == protocol.Ack:
			c.acknowledge(s, liar, b)
		case kind != protocol.Init || liar == b.slot.Sender:
			s.take(liar, protocol.Frame{Kind: kind, Slot: b.slot, Digest: b.digest()})
		}
	}
}

// acknowledge at times sends a wrong share, or a blank ACK and its share out of season.
func (c *coalition) acknowledge(s *seat, liar int, b *batch) {
	f := protocol.Frame{Kind: protocol.Ack, Slot: b.slot, Share: b.share(liar)}
	if c.w.chance(0.05) {
		f.Share = b.share(liar + 1)
	}
	if c.w.chance(0.1) {
		s.take(liar, protocol.Frame{Kind: protocol.Blank, Slot: b.slot})
		f.Kind = protocol.Reveal
	}
	s.take(liar, f)
}

// mirror says each of a member's statements back to it, which makes quorums for whatever
// that member thinks. Each is falsified with the given chance.
func (c *coalition) mirror(s *seat, falsehood float64) {
	w := c.w
	for _, own := range s.said[s.plot.mirrored:] {
		for _, liar := range s.in.liars {
			statement := own
			switch own.Word {
			case closing.Stop:
				statement.Subject = liar
				statement.Report = c.stop(s.in, liar, own.Report)
			case closing.Done:
				if c.teases(s) {
					continue
				}
			case closing.Coin:
				statement.Share = newCoin(s.in.file, liar, uint8(own.Subject), uint8(own.Round), w.seed, w.real).Share()
			}
			if w.chance(falsehood) || own.Word == closing.Coin && w.chance(0.05) {
				w.counts[countFalseStatements]++
				statement = c.falsify(s.in, statement)
			}
			s.closing.Hear(liar, statement)
		}
	}
	s.plot.mirrored = len(s.said)
}

// teases reports whether the coalition keeps its DONEs from a member. Then that one needs a
// laggard, which has not even started the epoch that others are ending.
func (c *coalition) teases(s *seat) bool {
	return c.w.overtaking && (uint64(s.self)+c.w.seed)%2 == 0 && c.w.behind(s.in) != 0
}

// stop returns the STOP that a liar tells most members, so that it may come to count.
func (c *coalition) stop(e *epoch, liar int, model closing.Report) closing.Report {
	if e.stops[liar] == nil {
		if c.w.chance(0.7) {
			model = c.falseReport(e, model)
		}
		e.stops[liar] = &model
	}
	return *e.stops[liar]
}

func (c *coalition) falseReport(e *epoch, model closing.Report) closing.Report {
	w := c.w
	report := closing.Report{Successor: model.Successor, Committed: make([]uint64, e.size())}
	if w.chance(0.3) {
		report.Successor = pick(w.dice, e.proposals...).group.ID()
	}
	if w.chance(0.4) {
		return report // it has committed nothing
	}
	copy(report.Committed, model.Committed)
	sender := w.IntN(e.size())
	report.Committed[sender] = uint64(len(e.offers[sender]) + w.IntN(2))
	return report
}

// falsify returns a statement that Decode would take, and no correct member would make.
func (c *coalition) falsify(e *epoch, s closing.Statement) closing.Statement {
	w := c.w
	if w.chance(0.15) {
		s.Subject = w.IntN(e.size())
	}
	switch s.Word {
	case closing.Stop, closing.Seen, closing.Sure:
		s.Report = c.falseReport(e, s.Report)
	case closing.Coin:
		s.Share[0]++
	case closing.Conf:
		s.Values = pick(w.dice, closing.No, closing.Yes, closing.Both)
	case closing.Val:
		s.Word, s.Values = pick(w.dice, closing.Val, closing.Val, closing.Aux, closing.Done), s.Values^closing.Both
	default:
		s.Values ^= closing.Both
	}
	return s
}
