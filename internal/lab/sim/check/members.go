package check

import "time"

type approval struct {
	of *Epoch
	at time.Time
}

// Approved notes which proposal a person's operator approves from now on. e is nil after a withdrawal.
func (c *Checker) Approved(person int, e *Epoch, now time.Time) {
	c.states[person].approval = approval{e, now}
}

// Asked notes that a member of e asks to rejoin, whether or not it needs to.
func (*Checker) Asked(e *Epoch) { e.asked = true }

// Certified notes that all of e's correct members have signed one key.
func (*Checker) Certified(e *Epoch) { e.certified = true }

// Confirmed notes that a correct person signs its confirmation of e.
func (c *Checker) Confirmed(person int, e *Epoch, now time.Time) {
	a := &c.states[person]
	approved := a.approval.of == e && now.Sub(a.approval.at) < 24*time.Hour
	switch {
	case a.epoch != e.Parent || !e.Parent.Members.Has(person):
		c.Fail(Authority, "%d confirmed %v without being in the epoch before", person, e)
	case !e.certified:
		c.Fail(Authority, "%d confirmed %v before that had a key", person, e)
	case !approved && (!e.Renewal || !e.Parent.asked):
		c.Fail(Authority, "%d confirmed %v, which its operator does not back", person, e)
	}
	e.confirmers |= Only(person)
}

func (c *Checker) hasApprovalCert(e *Epoch) bool {
	return e.certified && (e.confirmers|c.cfg.Faulty&e.Parent.Members).Len() >= e.Parent.quorum()
}

// Stopped notes that a correct person has stopped publishing, for the change to e.
func (c *Checker) Stopped(person int, e *Epoch) {
	if !c.hasApprovalCert(e) {
		c.Fail(Authority, "%d stopped for %v, which only %v have confirmed", person, e, e.confirmers)
	}
}

// Finished notes that a correct member has ended its epoch, in favour of successor.
func (c *Checker) Finished(person int, successor *Epoch) {
	a := &c.states[person]
	e := a.epoch
	if e.successor == nil {
		e.successor, e.seqs, c.latest = successor, a.seqs, successor
		for _, b := range c.known {
			c.checkCounts(b)
		}
		for _, b := range c.batches {
			c.checkUnread(b)
		}
	}
	switch {
	case successor.Parent != e || !c.hasApprovalCert(successor):
		c.Fail(Authority, "%d ended %v in %v, which only %v have confirmed", person, e, successor, successor.confirmers)
	case successor != e.successor:
		c.Fail(OneEnd, "%d ended %v in %v, and another in %v", person, e, successor, e.successor)
	}
	for _, b := range e.counted {
		if !b.holders.Has(person) {
			c.Fail(OneEnd, "%d ended %v without %v, which another has delivered", person, e, b)
		}
	}
	a.finished = true
}

// Started notes that a correct person begins e, from the given seqs.
func (c *Checker) Started(person int, e *Epoch, seqs Seqs) {
	a := &c.states[person]
	switch {
	case !e.Members.Has(person):
		c.Fail(ShutOut, "%d started %v, which does not list it", person, e)
	case e.Parent.successor != e:
		c.Fail(OneEnd, "%d started %v, but %v ended in %v", person, e, e.Parent, e.Parent.successor)
	case seqs != e.Parent.seqs:
		c.Fail(OneEnd, "%d started %v from the seqs %v, not %v", person, e, seqs, e.Parent.seqs)
	case a.epoch == nil:
		a.since, a.seqs = e.Number, seqs
		for _, seq := range seqs {
			a.uncopied += seq
		}
	case a.epoch != e.Parent || !a.finished:
		c.Fail(Order, "%d started %v before it had finished %v", person, e, e.Parent)
	}
	a.epoch, a.finished, a.proposed, a.slots = e, false, 0, Seqs{}
}

// Dismissed notes that a correct member has learned that it was removed without finishing its epoch. The member
// tells its user that the group delivered its messages up to lastSeq.
func (c *Checker) Dismissed(person int, lastSeq uint64) {
	switch e := c.states[person].epoch; {
	case e.successor == nil || c.latest.Members.Has(person):
		c.Fail(Authority, "%d left %v, though it is still a member", person, e)
	case lastSeq != e.seqs[person]:
		c.Fail(NothingLost, "%d was told that its last seq is %d, not %d", person, lastSeq, e.seqs[person])
	}
}

// GaveUp notes that a correct person has stopped waiting to start e's successor. sharesIn is the proposal in
// which that person holds a key share, or nil.
func (c *Checker) GaveUp(person int, e, sharesIn *Epoch) {
	if e.successor == nil || e.successor == sharesIn && c.latest.Members.Has(person) {
		c.Fail(NoHostage, "%d gave up at %v, which has ended in %v", person, e, e.successor)
	}
}

// Told notes that a correct member has given a person information from inside e, such as what is approved
// there or what was sent. Only e's members and the people in invited, whom proposals would add, may get that.
func (c *Checker) Told(teller, person int, e *Epoch, invited Set) {
	if !(e.Members | invited).Has(person) {
		c.Fail(ShutOut, "%d told %d of %v, in which that has no part", teller, person, e)
	}
}
