package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// This file has what is new in an ordered epoch: the statements in the logs, and the coalition's lies in them.

// A liarsBlock names one faulty member's part in one block.
type liarsBlock struct {
	liar  int
	block uint64
}

// observe shows a frame of statements, which the replica has just put in its log, to the checker and the coalition.
func (r *replica) observe(statements string) {
	w, bundle := r.w, mustValue(agreement.DecodeBundle(statements, r.in.size()))
	if !r.isCorrect() {
		return
	}
	if last := r.block(); bundle.Block > last {
		w.checker.Left(r.node.id, r.in.Epoch, last)
	}
	if bundle.Block > r.in.blocks {
		r.in.blocks = bundle.Block
		w.count(countBlocks)
		w.countIf(!w.faults.healed, countBlocksInFaults)
	}
	w.countIf(bundle.Block+2 < r.in.blocks, countFarBehind)
	r.bundles = append(r.bundles, bundle)
	for s := range bundle.Statements() {
		if w.trace != nil {
			w.detail(nil, "%d says %v in block %d of %v about %d: round %d, %v, %v", r.node.id, s.Word, bundle.Block, r.in,
				r.in.people[s.Subject], s.Round, s.Values, s.Report.Committed)
		}
		w.countIf(s.Word == agreement.Done && s.Values == agreement.No, countVotedDown)
		w.countIf(s.Word == agreement.Coin, countBlockCoins)
		if s.Word == agreement.Propose {
			w.checker.Proposed(r.node.id, r.in.Epoch, bundle.Block)
			if s.Report.Successor != (keys.GroupID{}) {
				r.announce(s.Report)
			}
		}
	}
}

// block returns the latest block in which the replica has spoken, or zero.
func (r *replica) block() uint64 {
	if len(r.bundles) == 0 {
		return 0
	}
	return r.bundles[len(r.bundles)-1].Block
}

// mirrorBlocks is [coalition.mirror] for an ordered epoch. The liars' support lets some members run many blocks
// ahead of the others. Liars that are lying also make up statements of their own.
func (c *coalition) mirrorBlocks(to *replica) {
	w, conduct := c.w, c.statements[to.node.id]
	if conduct == silent {
		return
	}
	for _, a := range to.in.liars {
		for i := range to.bundles[to.mirrored:] {
			said := &to.bundles[to.mirrored+i]
			reply := agreement.Bundle{Block: said.Block}
			for s := range said.Statements() {
				if s, ok := c.reflect(to, a.member(), said.Block, s); ok {
					reply.Add(s) // what does not fit is left out
				}
			}
			a.speak(to, reply.Encode())
		}
		if conduct == lying && w.chance(0.3) {
			a.speak(to, c.invent(to, a.member()))
		}
	}
	to.mirrored = len(to.bundles)
}

// blockReport returns the content of a liar's PROPOSE in a block. Like a liar's STOP, it is chosen only once.
func (c *coalition) blockReport(e *epoch, of liarsBlock, model agreement.Report) agreement.Report {
	report, chosen := e.proposed[of]
	if !chosen {
		if report = model; c.w.shortening || c.w.chance(0.5) {
			report = c.falseBlockReport(e, model)
		}
		e.proposed[of] = report
	}
	return report
}

// falseBlockReport returns a report that counts too few slots or too many, and may name any successor or none.
func (c *coalition) falseBlockReport(e *epoch, model agreement.Report) agreement.Report {
	w := c.w
	report := agreement.Report{Successor: model.Successor, Committed: make([]uint64, e.size())}
	switch roll := w.IntN(6); {
	case roll == 0 && len(e.proposals) > 0:
		report.Successor = pick(w.rng, e.proposals...).group.ID()
	case roll == 0:
		report.Successor = keys.GroupID{1}
	case roll == 1:
		report.Successor = keys.GroupID{}
	}
	if !w.shortening && w.chance(0.6) {
		copy(report.Committed, model.Committed)
		report.Committed[w.IntN(e.size())] += w.Uint64N(3)
	}
	return report
}

// invent returns a frame's worth of statements that the member has not said itself. They are mostly of its open
// block, but may be of another, or may be no statements at all.
func (c *coalition) invent(to *replica, liar int) string {
	w, e := c.w, to.in
	w.count(countFalseStatements)
	bundle := agreement.Bundle{Block: max(to.block(), 1)}
	switch w.IntN(60) {
	case 0:
		return "\x01\xff"
	case 1:
		bundle.Block = max(bundle.Block-1, 1)
	case 2, 3, 4:
		bundle.Block++
	}
	for range 1 + w.IntN(e.size()) {
		s := agreement.Statement{
			Word:    pick(w.rng, agreement.Propose, agreement.Val, agreement.Val, agreement.Aux, agreement.Aux, agreement.Done),
			Subject: w.IntN(e.size()), Values: pick(w.rng, agreement.No, agreement.Yes),
		}
		switch s.Word {
		case agreement.Propose:
			s.Subject, s.Values = liar, 0
			s.Report = c.blockReport(e, liarsBlock{liar, bundle.Block}, agreement.Report{Committed: make([]uint64, e.size())})
		case agreement.Val, agreement.Aux:
			s.Round = w.IntN(3)
		}
		bundle.Add(s)
	}
	return bundle.Encode()
}

// drawConducts chooses how the liars treat each member in the blocks of one phase.
func (w *world) drawConducts() {
	conducts := pick(w.rng, []conduct{helpful}, []conduct{helpful}, []conduct{lying}, []conduct{silent, helpful, helpful, lying})
	for person := range w.used.All {
		w.coalition.statements[person] = pick(w.rng, conducts...)
	}
}

func hasStatements(frames []protocol.Frame) bool {
	return slices.ContainsFunc(frames, func(f protocol.Frame) bool { return f.Kind == protocol.Statements })
}
