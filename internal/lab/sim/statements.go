package sim

import (
	"slices"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
)

// mirror sends a member a copy of each of its own statements, in the name of every liar. So whatever the member
// has said gets the liars' support, and is closer to a quorum. If the coalition's conduct towards the member is
// lying, half of the copies are falsified.
func (c *coalition) mirror(to *replica) {
	conduct := c.statements[to.node.id]
	for _, a := range to.in.liars {
		liar, l := a.member(), &to.links[a.member()]
		if conduct == silent || l.heard == len(to.said) || !to.active() {
			continue
		}
		heard := engine.Heard{Member: liar}
		for _, statement := range to.said[l.heard:] {
			if reply, ok := c.reflect(to, liar, 0, statement); ok {
				heard.Statements = append(heard.Statements, reply)
			}
		}
		l.heard = len(to.said)
		to.handle(heard)
	}
}

// reflect returns a liar's answer to one of a member's statements, or false if the liar gives none. The block is
// zero in the closing of a causal epoch.
func (c *coalition) reflect(to *replica, liar int, block uint64, s agreement.Statement) (agreement.Statement, bool) {
	w, isCoin := c.w, s.Word == agreement.Coin
	switch {
	case s.Word == agreement.Propose && block > 0:
		s.Subject, s.Report = liar, c.blockReport(to.in, liarsBlock{liar, block}, s.Report)
	case s.Word == agreement.Stop:
		s.Subject, s.Report = liar, c.stop(to.in, liar, s.Report)
	case s.Word == agreement.Done && c.withholdsDone(to), w.shortening && block == 0 && c.backsLongerCut(to.in, s):
		return s, false
	case isCoin:
		s.Share = newCoin(to.in.file, liar, block, uint8(s.Subject), uint8(s.Round), w.seed, w.real).Share()
	}
	if c.statements[to.node.id] == lying && w.chance(0.5) || isCoin && w.chance(0.05) {
		w.count(countFalseStatements)
		s = c.falsify(to.in, s)
	}
	return s, true
}

// withholdsDone reports whether the liars send r no DONE statements, which are the votes that end an agreement
// in the closing. They do this to about half of the members in an overtaking run, while some correct member
// lags behind in r's epoch. r then cannot close the epoch without the lagging member's DONE, although that
// member may not even have started the epoch.
func (c *coalition) withholdsDone(r *replica) bool {
	return c.w.overtaking && (uint64(r.self)+c.w.seed)%2 == 0 && c.w.behind(r.in) != 0
}

// backsLongerCut reports whether s carries a STOP that counts more committed slots, for some sender, than some
// running correct member has committed. A STOP is a member's announcement of how many slots it has committed,
// and the epoch keeps the slots in the STOPs that the members accept. The liars may withhold their support for
// such a STOP, to make the epoch end with as few slots as possible.
func (c *coalition) backsLongerCut(e *epoch, s agreement.Statement) bool {
	for sender, count := range s.Report.Committed {
		if slices.ContainsFunc(e.replicas, func(r *replica) bool { return r != nil && r.active() && r.progress(sender).Committed < count }) {
			return true
		}
	}
	return false
}

// stop returns the content of a liar's STOP, which claims how many slots the liar has committed. The content is
// chosen once for each epoch, because the correct members accept a STOP only if enough of them got the same
// one.
func (c *coalition) stop(e *epoch, liar int, model agreement.Report) agreement.Report {
	if e.stops[liar] == nil {
		if c.w.shortening || c.w.chance(0.7) {
			model = c.falseReport(e, model)
		}
		e.stops[liar] = &model
	}
	return *e.stops[liar]
}

func (c *coalition) falseReport(e *epoch, model agreement.Report) agreement.Report {
	if e.Ordered {
		return c.falseBlockReport(e, model)
	}
	w := c.w
	report := agreement.Report{Successor: model.Successor, Committed: make([]uint64, e.size())}
	if w.chance(0.3) {
		report.Successor = pick(w.rng, e.proposals...).group.ID()
	}
	if w.shortening || w.chance(0.4) {
		return report // it claims to have committed nothing
	}
	copy(report.Committed, model.Committed)
	sender := w.IntN(e.size())
	report.Committed[sender] = uint64(len(e.offers[sender]) + w.IntN(2))
	return report
}

// falsify returns a statement that Decode would accept, but that no correct member would make.
func (c *coalition) falsify(e *epoch, s agreement.Statement) agreement.Statement {
	w := c.w
	if w.chance(0.15) {
		s.Subject = w.IntN(e.size())
	}
	switch s.Word {
	case agreement.Stop, agreement.Seen, agreement.Sure:
		s.Report = c.falseReport(e, s.Report)
	case agreement.Coin:
		s.Share[0]++
	case agreement.Conf:
		s.Values = pick(w.rng, agreement.No, agreement.Yes, agreement.Both)
	case agreement.Val:
		s.Word, s.Values = pick(w.rng, agreement.Val, agreement.Val, agreement.Aux, agreement.Done), s.Values^agreement.Both
	default:
		s.Values ^= agreement.Both
	}
	return s
}
