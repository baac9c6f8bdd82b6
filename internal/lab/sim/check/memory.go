package check

// Usage is what a correct member holds as a write begins.
type Usage struct {
	OpenSlots   int // uncommitted, in memory
	PendingAcks int // for those slots
	Cached      int // committed slots in memory
	Writing     int // records in this write
	Stored      int // records on disk before it, other than those of the open block
	Queued      int // slots committed and undelivered when the last write began
	Waiting     int // committed slots that wait for a block
}

// Holds checks that a member's memory depends on the size of the group, the window
// and the cache, and never on history or on what its peers have sent.
func (c *Checker) Holds(person int, u Usage) {
	n := c.states[person].epoch.Members.Len()
	slots := n * int(c.cfg.Window)
	for _, bound := range [...]struct {
		what        string
		held, limit int
	}{
		{"open slots", u.OpenSlots, slots},
		{"pending ACKs", u.PendingAcks, (n - 1) * u.OpenSlots},
		{"committed slots in memory", u.Cached, c.cfg.Cache + u.Writing + u.Waiting},
		{"slots that wait for a block", u.Waiting, slots},
		{"records on disk", u.Stored, 1 + n + slots + u.Queued},
	} {
		if bound.held > bound.limit {
			c.Fail(Memory, "%d holds %d %s; the bound is %d", person, bound.held, bound.what, bound.limit)
		}
	}
}

// SentOrEchoed notes that a correct member sent a batch of its own, or an ECHO for anyone's batch. It may do
// so only within a window of what it has delivered. Otherwise a sender could run ahead of the group's
// delivery without limit.
func (c *Checker) SentOrEchoed(person int, b *Batch) {
	a := &c.states[person]
	if b.Slot > a.slots[b.Author]+c.cfg.Window {
		c.Fail(Memory, "%d promoted %v, having delivered only %d of that sender's", person, b, a.slots[b.Author])
	}
	if b.Author == person {
		a.proposed = max(a.proposed, b.Slot)
	}
}
