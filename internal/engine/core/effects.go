package core

import (
	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/protocol"
)

// Effects are what the core asks of its driver, and what it has to tell.
type Effects struct {
	Write    *Write             // to commit, and answer with [Written]; one is under way at most
	Spool    []Spooled          // to put on disk, and pass back as events; one for each member at most
	Open     []protocol.Opening // for [Opener.Open], in any order; Config.Cache are under way at most
	Prepare  []*EarlyShare      // to work out if a processor is free; the driver may ignore them
	Repair   []repair.Request   // to send, and answer with [Repaired] and then [RepairEnded]
	Answered []*ReadyQuery      // whose [ReadyQuery.Readies] may now be sent

	Consumed    []int           // the members whose last [Chunk] is done with
	Committed   []protocol.Slot // in memory, and so perhaps not yet on disk
	Blamed      []Blame
	Repaired    int  // how many ciphertexts that were lacking have come by repair
	WindowMoved bool // a batch of ours has left the window, so the [Sealer] may have room

	Stopped  bool // the epoch is closing: end the sealing, and follow the peers' statements
	Finished bool // [Core.Outcome] is set
}

// A Blame says that a member has proved itself faulty.
type Blame struct {
	Member int
	Fault  protocol.Fault
	Slot   protocol.Slot // zero if the fault concerns none
}

// Effects returns the effects since the last call. The next call reuses the result and its slices.
func (c *Core) Effects() *Effects {
	e, returned := c.out, c.returned
	clear(returned.Open)
	*returned = Effects{Open: returned.Open[:0], Prepare: returned.Prepare[:0], Consumed: returned.Consumed[:0], Committed: returned.Committed[:0]}
	c.out, c.returned = returned, e
	return e
}
