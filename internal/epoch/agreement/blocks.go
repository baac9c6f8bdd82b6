package agreement

import (
	"slices"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Blocks is one member's state in the agreement of an ordered epoch. It holds only the open block, so its size
// does not depend on how many blocks there have been. The cut of the settled blocks is what the protocol.Machine
// has enqueued. Blocks is not safe for concurrent use.
type Blocks struct {
	subset // of the open block
	ending
	journal
	broadcast *protocol.Machine
	settled   bool // the open block is settled
}

// NewBlocks restores the open block from the stored turns, or opens block 1 if there are none. cfg.Broadcast must
// be the machine of an ordered epoch.
func NewBlocks(cfg Config) (*Blocks, error) {
	b := &Blocks{subset: newSubset(cfg), journal: journal{speakers: make([]speaker, cfg.Members)}, broadcast: cfg.Broadcast}
	b.begin(1)
	if err := b.restore(cfg); err != nil {
		return nil, err
	}
	return b, b.loadOutcome(cfg)
}

// Block returns the number of the open block. After the epoch's last block, that block's number stays.
func (b *Blocks) Block() uint64 { return b.block }

// Settle applies the rules of the open block until no rule has anything left to do. Call it after the Settle of
// the protocol.Machine. It returns true if the block has just been settled or left. The caller must then settle
// the protocol.Machine, try the paused logs, and call Settle again.
//
// While resting is true, we do not start a block, and propose only once f+1 members have. A caller may rest for a
// limited time, so that more batches share the next block.
func (b *Blocks) Settle(resting bool) (moved bool, err error) {
	if b.outcome != nil {
		return false, nil
	}
	if !b.settled && b.subjects[b.self].stop == nil && (!resting || b.proposers() >= b.fPlusOne) {
		b.propose()
	}
	b.run(b.vouches)
	b.send()
	if !b.settled {
		return b.conclude()
	}
	return b.moveOn(), nil
}

func (b *Blocks) proposers() (count int) {
	for member := range b.subjects {
		if b.subjects[member].stop != nil {
			count++
		}
	}
	return count
}

// Waiting returns how many slots of a sender we have committed beyond the cut.
func (b *Blocks) Waiting(sender int) uint64 {
	return b.broadcast.Progress(sender).Committed - b.broadcast.Enqueued(sender)
}

// propose applies rule O2: we say PROPOSE if we have committed a slot beyond the cut, or hold an approval
// certificate. Otherwise we stay silent, and so an idle group runs no blocks.
func (b *Blocks) propose() {
	hasNews := len(b.approvalCerts) > 0
	for sender := range b.subjects {
		hasNews = hasNews || b.Waiting(sender) > 0
	}
	if !hasNews {
		return
	}
	report := Report{Committed: make([]uint64, len(b.subjects))}
	for sender := range report.Committed {
		report.Committed[sender] = b.Waiting(sender)
	}
	if len(b.approvalCerts) > 0 {
		report.Successor = b.approvalCerts[0]
	}
	b.emit(Statement{Word: Propose, Subject: b.self, Report: report})
}

// vouches reports whether we may say SEEN for a report. Once the block is settled, the cut from which reports count
// has moved. But nobody needs another SEEN then, because each report that counts has its 2f+1 SUREs.
func (b *Blocks) vouches(report *Report) bool {
	names := report.Successor != keys.GroupID{}
	return !b.settled && (!names || slices.Contains(b.approvalCerts, report.Successor)) && b.has(report.Committed)
}

// has reports whether we have committed that many slots of each sender beyond the cut.
func (b *Blocks) has(counts []uint64) bool {
	for sender, count := range counts {
		if count > b.Waiting(sender) {
			return false
		}
	}
	return true
}

// conclude applies rule O4, and reports whether it has settled the open block. All correct members have the same
// reports that count, so they all add the same slots to the cut, and queue them in the same order.
func (b *Blocks) conclude() (bool, error) {
	counted := b.counted()
	if counted == nil {
		return false, nil
	}
	added := highest(counted)
	if !b.has(added) {
		return false, nil
	}
	cut := b.cut()
	for sender := range cut {
		cut[sender] += added[sender]
	}
	if err := b.broadcast.Order(cut, int(b.block%uint64(len(cut)))); err != nil {
		return false, err
	}
	if mostNamed(counted) != (keys.GroupID{}) { // this is the epoch's last block
		b.broadcast.Stop()
		b.broadcast.Cut(cut)
	}
	b.settled, b.dirty = true, true
	return true, nil
}

func (b *Blocks) cut() []uint64 {
	cut := make([]uint64, len(b.subjects))
	for sender := range cut {
		cut[sender] = b.broadcast.Enqueued(sender)
	}
	return cut
}

// moveOn applies rule O5, and reports whether we have left the settled block. We stay until all its agreements
// have ended, because until then a slower member may need our statements in later rounds.
func (b *Blocks) moveOn() bool {
	for member := range b.subjects {
		if b.subjects[member].ended == 0 {
			return false
		}
	}
	if b.broadcast.Stopped() {
		b.end(mostNamed(b.counted()), b.cut())
		return true
	}
	b.begin(b.block + 1)
	b.settled = false
	b.forget()
	return true
}

// Awaited returns the members whose PROPOSE has not been heard in the open block, unless that block is settled.
func (b *Blocks) Awaited() []int {
	if b.settled {
		return nil
	}
	return b.unheard()
}
