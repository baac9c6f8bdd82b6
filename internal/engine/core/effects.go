package core

import (
	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/protocol"
)

// Effects are the work that the core asks its driver to do, and the news that it has for the driver.
type Effects struct {
	Write    *Write             // write it to the store and answer with [Written]; at most one is under way
	Spool    []Spooled          // sync them, then pass them to Step; at most one for each member
	Open     []protocol.Opening // pass to [Opener.Open] in any order; at most Config.Cache are under way
	Prepare  []*EarlyShare      // compute them if a processor is free; may be ignored
	Repair   []repair.Request   // send them, and answer with [Repaired] and then [RepairEnded]
	Answered []*ReadyQuery      // queries whose [ReadyQuery.Readies] may now be sent

	Consumed    []int           // members whose latest [Chunk] the core has finished with
	Committed   []protocol.Slot // slots committed in memory, and perhaps not yet on disk
	Blamed      []Blame
	Repaired    int  // how many missing ciphertexts have arrived by repair
	WindowMoved bool // a batch of ours was delivered, so the [Sealer] may have room

	Stopped  bool // the epoch is closing: stop the sealer and, in a causal epoch, follow the peers' statements
	Finished bool // [Core.Outcome] is set
}

// A Blame says that a member has proved itself faulty.
type Blame struct {
	Member int
	Fault  protocol.Fault
	Slot   protocol.Slot // zero if the fault is not about a slot
}

// Effects returns the effects that have arisen since the last call. The result and its slices are valid only
// until the next call, which reuses them.
func (c *Core) Effects() *Effects {
	e, returned := c.out, c.returned
	clear(returned.Open)
	*returned = Effects{Open: returned.Open[:0], Prepare: returned.Prepare[:0], Consumed: returned.Consumed[:0], Committed: returned.Committed[:0]}
	c.out, c.returned = returned, e
	return e
}
