package check

// A Rest is the state of the correct people once the network has healed and nothing happens any more.
type Rest struct {
	Lost    Set // members of the latest epoch that are dead, or have lost their share in it
	Stopped Set // those who hold an approval certificate and have not finished their epoch
	Copying Set

	// Truthful means that the faulty members, too, say that they have started the latest epoch. The two sets
	// below are checked only then.
	Truthful   bool
	Serving    Set // members that still keep an ended epoch
	Uninformed Set // leavers that do not know that their epoch has ended, though f+1 of its members could tell them
}

// Rested checks, once the group is idle, that all has happened that must happen whatever the faulty members
// do.
func (c *Checker) Rested(r Rest) {
	e := c.latest
	for person := range (e.Members &^ c.cfg.Faulty &^ r.Lost).All {
		switch a := &c.states[person]; {
		case a.epoch != e:
			c.Fail(NoHostage, "%d never starts %v, and stays in %v", person, e, a.epoch)
		case r.Stopped.Has(person):
			c.Fail(NoHostage, "%d holds an approval certificate, and never finishes %v", person, e)
		case r.Copying.Has(person):
			c.Fail(History, "%d never finishes copying", person)
		case r.Truthful && r.Lost == 0 && r.Serving.Has(person):
			c.Fail(ShutOut, "%d never lets go of an ended epoch, though all have started %v", person, e)
		default:
			c.checkDelivered(person)
		}
	}
	if r.Truthful && r.Lost == 0 && r.Uninformed != 0 {
		c.Fail(NoHostage, "%v never learn that they have left", r.Uninformed)
	}
}

func (c *Checker) checkDelivered(person int) {
	for _, b := range c.known {
		if b.Epoch == c.latest && !b.holders.Has(person) {
			c.Fail(Progress, "%d never delivers %v, which can be read", person, b)
		}
	}
	for _, t := range c.states[person].accepted {
		if t.carrier == nil {
			c.Fail(Progress, "nobody delivers seq %d of %d, which was accepted", t.promised, person)
		}
	}
}

// Expected checks, once the group is idle, that e has ended. Call it only if e had to end, for example because
// its correct members had approved a proposal whose members were all running. reason says why, for the
// failure's message.
func (c *Checker) Expected(e *Epoch, reason string) {
	if e.successor == nil {
		c.Fail(NoHostage, "%v never ends, though %s", e, reason)
	}
}
