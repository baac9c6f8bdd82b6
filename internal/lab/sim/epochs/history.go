package epochs

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
)

// A history is what a node has delivered or copied. Nobody prunes.
type history struct {
	lists [judge.People][]merge.Entry // by author, oldest first
	seqs  judge.Seqs
	last  uint64 // index

	since    uint64 // the epoch in which it began
	copying  bool
	uncopied []uint64 // as in merge.New
}

func seqsOf(c *chronicle.Chronicle) (seqs judge.Seqs) {
	for author, seq := range c.Seqs() {
		seqs[everyone().persons[c.Roster[author].ID]] = seq
	}
	return seqs
}

func newHistory(outcome *chronicle.Chronicle) history {
	before := outcome.Before(outcome.Latest())
	return history{seqs: seqsOf(outcome), last: before, since: outcome.Latest(), copying: before > 0, uncopied: outcome.Seqs()}
}

func (n *node) show(b *batch) {
	w := n.w
	if w.trace != nil {
		w.detail("%d delivers %v", n.id, b)
	}
	w.judge.Delivered(n.id, b.Batch)
	w.counts[countDelivered]++
	if b.Messages == 0 {
		return
	}
	n.lists[b.Author] = append(n.lists[b.Author], merge.Entry{
		Epoch: b.Epoch.Number, Slot: b.Slot, FirstSeq: n.seqs[b.Author] + 1, Messages: b.Messages, Digest: b.digest(), Index: n.last + 1,
	})
	n.seqs[b.Author] += uint64(b.Messages)
	n.last += uint64(b.Messages)
}

// page lists what we have of a person's batches.
func (n *node) page(person int, r merge.Request) merge.Page {
	p, next := merge.Page{Request: r}, r.UpTo
	for _, e := range slices.Backward(n.lists[person]) {
		if e.FirstSeq+uint64(e.Messages) == next+1 && len(p.Entries) < r.Limit {
			p.Entries, next = append(p.Entries, e), e.FirstSeq-1
		}
	}
	return p
}

// serves reports whether we list our history to a person: a member, or a leaver whose epoch
// is still served.
func (n *node) serves(person int) bool {
	c := n.chronicle
	lists := func(epoch uint64) bool { return c.Lists(epoch, peerID(person)) }
	return c != nil && n.up && (lists(c.Latest()) || slices.ContainsFunc(n.plan.Unsettled, lists))
}

// copy asks for pages and places what it can, and reports whether it placed anything.
func (n *node) copy() (moved bool) {
	if !n.copying {
		return false
	}
	w, sources := n.w, n.w.line[n.since-1]
	if n.merger == nil {
		n.merger = merge.New(n.chronicle.Until(n.since), n.uncopied, slices.Index(sources.people, n.id))
	}
	for member, person := range sources.people {
		moved = w.chance(w.sky.speed) && n.ask(member, person) || moved
	}
	for range w.burst() {
		switch step := n.merger.Next(w.now); step.Kind {
		case merge.Wait:
			return moved
		case merge.End:
			w.note("%d has copied the history", n.id)
			w.judge.CopyEnded(n.id)
			n.copying, n.merger, n.due = false, nil, true
			return true
		case merge.Place:
			if n.falls() {
				return true
			}
			n.place(step)
			moved = true
		}
	}
	return moved
}

func (n *node) ask(member, person int) (answered bool) {
	w, other := n.w, n.w.nodes[person]
	faulty := w.faulty.Has(person)
	if faulty && w.coalition.lists == silent || !faulty && (other == nil || !other.serves(n.id) || w.sky.stalls(n, other, lists)) {
		return false
	}
	for _, r := range n.merger.Wants(member) {
		author := everyone().persons[n.chronicle.Roster[r.Author].ID]
		if faulty {
			_ = n.merger.Take(member, w.coalition.page(author, r)) // a bad page is the liar's loss
			continue
		}
		p := other.page(author, r)
		must(n.merger.Take(member, p))
		answered = answered || len(p.Entries) > 0
	}
	return answered
}

func (n *node) place(step merge.Step) {
	w, e := n.w, step.Entry
	author := everyone().persons[n.chronicle.Roster[step.Author].ID]
	var copied *judge.Batch
	if b := w.batchOf(e.Digest); b != nil && b.Author == author && b.Slot == e.Slot && b.Messages == e.Messages {
		copied = b.Batch
	}
	w.detail("%d copies %v", n.id, copied)
	w.judge.Copied(n.id, copied, e.FirstSeq, e.Index, step.Unproven)
	w.counts[countCopied]++
	if step.Unproven {
		w.counts[countUnproven]++
	}
	n.lists[author] = slices.Insert(n.lists[author], 0, e)
	n.uncopied[step.Author] = e.FirstSeq - 1
}
