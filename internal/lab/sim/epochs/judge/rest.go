package judge

// A Rest is how the correct people stand once the network has healed and nothing moves.
type Rest struct {
	Lost    Set // members of the latest epoch that are dead, or have lost their share in it
	Stopped Set // who holds a mandate and has not finished
	Copying Set

	// These count only if the faulty members, too, say that they have started the latest epoch.
	Candid     bool
	Serving    Set // members that still keep an ended epoch
	Uninformed Set // leavers that know of no end, though f+1 of their epoch could tell them
}

// Rested checks that all has happened that must, whatever the faulty members do.
func (j *Judge) Rested(r Rest) {
	e := j.latest
	for person := range (e.Members &^ j.faulty &^ r.Lost).All {
		switch a := &j.accounts[person]; {
		case a.epoch != e:
			j.Fail(NoHostage, "%d never starts %v, and stays in %v", person, e, a.epoch)
		case r.Stopped.Has(person):
			j.Fail(NoHostage, "%d holds a mandate, and never finishes %v", person, e)
		case r.Copying.Has(person):
			j.Fail(History, "%d never finishes copying", person)
		case r.Candid && r.Lost == 0 && r.Serving.Has(person):
			j.Fail(ShutOut, "%d never lets go of an ended epoch, though all have started %v", person, e)
		default:
			j.checkDelivered(person)
		}
	}
	if r.Candid && r.Lost == 0 && r.Uninformed != 0 {
		j.Fail(NoHostage, "%v never learn that they have left", r.Uninformed)
	}
}

func (j *Judge) checkDelivered(person int) {
	for _, b := range j.known {
		if b.Epoch == j.latest && !b.holders.Has(person) {
			j.Fail(NothingLost, "%d never delivers %v, which can be read", person, b)
		}
	}
	for _, t := range j.accounts[person].accepted {
		if t.carrier == nil {
			j.Fail(NothingLost, "nobody delivers seq %d of %d, which was accepted", t.promised, person)
		}
	}
}

// Expected notes, at rest, that e had all it needs to be followed: for the reason given,
// its correct members backed a proposal whose members were all there.
func (j *Judge) Expected(e *Epoch, reason string) {
	if e.successor == nil {
		j.Fail(NoHostage, "%v never ends, though %s", e, reason)
	}
}
