package sim

import (
	"slices"

	manager "github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// A history is what a node has delivered or copied. Nothing is pruned.
type history struct {
	lists [check.People][]merge.Entry // by author, oldest first
	seqs  check.Seqs
	last  uint64 // the index of the last message

	since    uint64 // the epoch in which it began
	copying  bool
	uncopied []uint64 // as in merge.New
}

func seqsOf(c *membership.History) (seqs check.Seqs) {
	for author, seq := range c.Seqs() {
		seqs[everyone().persons[c.Roster[author].ID]] = seq
	}
	return seqs
}

func newHistory(outcome *membership.History) history {
	before := outcome.Before(outcome.Latest())
	return history{seqs: seqsOf(outcome), last: before, since: outcome.Latest(), copying: before > 0, uncopied: outcome.Seqs()}
}

// record adds a delivered batch.
func (n *node) record(b *batch) {
	if b.Messages == 0 {
		return
	}
	n.lists[b.Author] = append(n.lists[b.Author], merge.Entry{
		Epoch: b.Epoch.Number, Slot: b.Slot, FirstSeq: n.seqs[b.Author] + 1, Messages: b.Messages, Digest: b.Digest, Index: n.last + 1,
	})
	n.seqs[b.Author] += uint64(b.Messages)
	n.last += uint64(b.Messages)
}

// page answers a request for a list of one person's batches, from the node's history.
func (n *node) page(person int, r merge.Request) merge.Page {
	p, next := merge.Page{Request: r}, r.UpTo
	for _, e := range slices.Backward(n.lists[person]) {
		if e.FirstSeq+uint64(e.Messages) == next+1 && len(p.Entries) < r.Limit {
			p.Entries, next = append(p.Entries, e), e.FirstSeq-1
		}
	}
	return p
}

// serves reports whether the node lets a person copy its history.
func (n *node) serves(person int) bool {
	return n.serving && manager.MayCopy(n.Stored(), peerID(person))
}

// copy models the copying of history. It asks for pages, and places the batches that the merger allows.
func (n *node) copy() {
	if !n.copier || !n.copying {
		return
	}
	w, sources := n.w, n.w.adopted[n.since-1]
	if n.merger == nil {
		n.merger = merge.New(n.membership.Until(n.since), n.uncopied, slices.Index(sources.people, n.id))
	}
	for member, person := range sources.people {
		if w.chance(w.faults.speed) {
			n.ask(member, person)
		}
	}
	for range w.burst() {
		switch step := n.merger.Next(w.now); step.Kind {
		case merge.Wait:
			return
		case merge.End:
			w.note("%d has copied the history", n.id)
			w.checker.CopyEnded(n.id)
			n.copying, n.merger = false, nil
			n.notify(manager.Wake{})
			n.runManager(n.maybeCrash)
			return
		case merge.Place:
			if n.maybeCrash() {
				return
			}
			n.place(step)
		}
	}
}

func (n *node) ask(member, person int) {
	w, other := n.w, n.w.nodes[person]
	faulty := w.faulty.Has(person)
	if faulty && w.coalition.lists == silent || !faulty && (other == nil || !other.serves(n.id) || w.faults.stalls(n.id, person, lists)) {
		return
	}
	for _, r := range n.merger.Wants(member) {
		author := everyone().persons[n.membership.Roster[r.Author].ID]
		if faulty {
			_ = n.merger.Take(member, w.coalition.page(author, r)) // the merger may refuse a liar's page
			continue
		}
		p := other.page(author, r)
		must(n.merger.Take(member, p))
		w.activity += len(p.Entries)
	}
}

func (n *node) place(step merge.Step) {
	w, e := n.w, step.Entry
	author := everyone().persons[n.membership.Roster[step.Author].ID]
	var copied *check.Batch
	if b := w.batches[e.Digest]; b != nil && b.Author == author && b.Slot == e.Slot && b.Messages == e.Messages {
		copied = b.Batch
	}
	w.activity++
	w.detail(w.batches[e.Digest], "%d copies %v", n.id, copied)
	w.checker.Copied(n.id, copied, e.FirstSeq, e.Index, step.Unproven)
	w.count(countCopied)
	w.countIf(step.Unproven, countUnproven)
	n.lists[author] = slices.Insert(n.lists[author], 0, e)
	n.uncopied[step.Author] = e.FirstSeq - 1
}
