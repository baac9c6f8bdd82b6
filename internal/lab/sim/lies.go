package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/protocol"
)

// A sentNotice is the last notice that one faulty person gave one node.
type sentNotice struct {
	notice change.Notice
	lied   int // the phase in which it last lied
}

// address lets a faulty person give a node a new notice.
func (c *coalition) address(liar int, to *node) {
	w, conduct := c.w, c.notices[to.id]
	if conduct == silent {
		to.lose(liar)
		return
	}
	last := c.told[[2]int{liar, to.id}]
	if last == nil {
		last = new(sentNotice)
		c.told[[2]int{liar, to.id}] = last
	}
	if !w.chance(w.faults.speed*w.faults.speed) || conduct == lying && last.lied == w.phases && !w.chance(0.1) {
		return
	}
	notice := change.Notice{Epoch: w.latest.Number}
	if !c.truthful {
		notice = c.support(liar, to)
	}
	if conduct == lying {
		c.distort(&notice, to)
		last.lied = w.phases
	} else if to.online.Has(liar) && sameNotice(&last.notice, &notice) {
		return
	}
	if notice.Role == change.Rejoiner && to.group.Members.Has(liar) {
		w.checker.Asked(to.group.Epoch)
	}
	last.notice = notice
	to.hear(liar, notice)
}

// support returns a notice in which a liar helps the node towards a change of members. The notice approves and
// confirms whatever the node may want, passes on the proofs that the coalition holds, and claims that the liar
// is in the node's epoch.
func (c *coalition) support(liar int, to *node) change.Notice {
	w, e := c.w, to.group
	notice := change.Notice{Epoch: e.Number, ID: e.group.ID(), Backs: e.preferred.group}
	if c.asks && e.Number < w.changes && e.preferred.Renewal && !e.renewal.certified && w.chance(0.9) {
		notice.Role = change.Rejoiner
	}
	approvalCerts := 0
	for _, p := range e.proposals {
		if c.hasApprovalCert(p) {
			approvalCerts++
		}
	}
	if c.hoards && approvalCerts < 2 {
		return notice
	}
	// Each node is shown a different proposal first.
	for i := range e.proposals {
		p := e.proposals[(i+c.version[to.id])%len(e.proposals)]
		if !p.certified {
			continue
		}
		notice.Confirmations = append(notice.Confirmations, w.confirmation(liar, p))
		notice.Proofs = append(notice.Proofs, c.proof(p))
		if c.hoards && c.hasApprovalCert(p) {
			w.count(countSavedUp)
			break
		}
	}
	return notice
}

func (c *coalition) hasApprovalCert(e *epoch) bool {
	return e.certified && (e.confirmed|c.w.faulty&e.parent.Members).Len() >= e.parent.group.Threshold()
}

func (c *coalition) proof(e *epoch) change.Proof {
	w := c.w
	if e.approvalCert == nil && c.hasApprovalCert(e) {
		e.approvalCert = map[int]change.Signature{}
		for member, person := range e.parent.people {
			if (e.confirmed | w.faulty).Has(person) && len(e.approvalCert) < e.parent.group.Threshold() {
				e.approvalCert[member] = w.confirmation(person, e).Signature
			}
		}
	}
	return change.Proof{Group: e.group, Certificate: w.certificate(e), Confirmations: e.approvalCert}
}

// distort falsifies a notice, but only in ways that DecodeNotice would accept.
func (c *coalition) distort(notice *change.Notice, to *node) {
	w, e := c.w, to.group
	w.count(countFalseNotices)
	notice.Copying = w.chance(0.3)
	notice.Epoch = pick(w.rng, e.Number, e.Number+1, uint64(w.IntN(int(w.latest.Number)+1)))
	notice.Role = pick(w.rng, notice.Role, notice.Role, change.Newcomer, change.Leaver)
	notice.Backs = pick(w.rng, e.proposals...).group
	notice.Awaits = pick(w.rng, e.proposals...).group.ID()
	if w.chance(0.3) { // it pretends to be slow, or to have a part in a later epoch
		other := pick(w.rng, w.adopted...)
		notice.Epoch, notice.ID, notice.Backs = other.Number, other.group.ID(), nil
	}
	if e.outcome != nil && w.chance(0.7) {
		notice.End = c.falseEnd(e)
	}
}

// falseEnd returns a false account of how e ended. The account depends on the phase and not on the liar, so
// all liars give the same one.
func (c *coalition) falseEnd(e *epoch) *change.End {
	phase := c.w.phases
	successor := e.proposals[phase%len(e.proposals)]
	if e.successor != nil && phase%3 != 0 {
		successor = e.successor
	}
	seqs, lastSeqs := seqsOf(e.outcome), make([]uint64, e.size())
	for member, person := range e.people {
		lastSeqs[member] = seqs[person] + uint64((member+phase)%3)
	}
	var outcome *membership.History
	if phase%5 != 0 {
		outcome = e.outcome.Next(lastSeqs, successor.group)
	}
	return &change.End{Of: e.group.ID(), Successor: successor.group.ID(), Outcome: outcome, Settled: true, Former: phase%2 == 0}
}

// page answers a request for a list of history. A lying answer reverses the order, makes up batches, or says
// that everything is pruned. Every faulty member tells the same lie.
func (c *coalition) page(author int, r merge.Request) merge.Page {
	w := c.w
	p := merge.Page{Request: r}
	for _, n := range w.present {
		if theirs := n.page(author, r); len(theirs.Entries) > len(p.Entries) {
			p = theirs
		}
	}
	if c.lists != lying {
		return p
	}
	w.count(countFalsePages)
	lie := (w.phases + author) % 6
	for i := range p.Entries {
		switch e := &p.Entries[i]; lie {
		case 0:
			e.Digest = protocol.Digest{3: 1} // the digest of the run's first batch
		case 1:
			e.Messages++
		default:
			e.Index = 1000 - e.Index
		}
	}
	if lie == 2 {
		p.Entries, p.Oldest = slices.Clip(p.Entries[:len(p.Entries)/2]), 1000
	}
	return p
}
