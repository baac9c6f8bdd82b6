// Package merge makes one order, from the newest batch back, out of the lists in which
// the members of a newcomer's predecessor tell their histories. Their orders differ and
// f of them may lie. It does no I/O, and is given the time.
package merge

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

// A Step is what to do next.
type Step struct {
	Kind Kind

	// With Place: the batch, whose Index is the newcomer's own.
	Author   int
	Entry    Entry
	Unproven bool // a lying member may have bent its place

	// With Wait: when to ask again if no page has come, or zero if only a page can help.
	Until time.Time
	// With Wait and no Until: the members of which some must answer.
	Awaited []int
}

// A Kind tells steps apart.
type Kind int

const (
	Wait  Kind = iota
	Place      // the batch goes just below those placed so far
	End        // all is placed, or too few members keep any more
)

// A Merger is not safe for concurrent use.
type Merger struct {
	outcome *membership.History
	n, f    int
	self    int
	left    []uint64 // by author: its last seq that is not placed
	index   uint64   // their sum, and so the last index that is not placed

	// Every message of an epoch comes before all of the next, and the outcome says where
	// each begins. So only the latest epoch with seqs left has rivals worth asking about.
	epoch  uint64
	floors []uint64 // by author: its last seq before that epoch
	heads  []*authorHead
	depth  int // how many entries a list may hold

	waitBudget waitBudget
	excused    []bool // by member
	ended      bool
}

// New merges what came before the outcome's latest epoch, up to each author's seq in left.
// Members are numbered as in the epoch before that one. A member that rejoins is one of
// them and gives its number as self; any other newcomer gives -1.
func New(outcome *membership.History, left []uint64, self int) *Merger {
	n := len(outcome.Epochs[outcome.Latest()-1].Authors)
	m := &Merger{
		outcome: outcome, n: n, f: (n - 1) / 3, self: self, left: slices.Clone(left),
		epoch: outcome.Latest(), floors: outcome.Seqs(), waitBudget: newWaitBudget(n), excused: make([]bool, n),
	}
	for _, seq := range left {
		m.index += seq
	}
	m.findHeads()
	return m
}

// findHeads goes back through the epochs until one has seqs left.
func (m *Merger) findHeads() {
	for len(m.heads) == 0 && m.epoch > 0 {
		m.epoch--
		epoch := m.outcome.Epochs[m.epoch]
		for member, author := range epoch.Authors {
			m.floors[author] -= epoch.Sent[member]
			if m.left[author] > m.floors[author] {
				m.heads = append(m.heads, newAuthorHead(author, len(m.heads), m.n, len(epoch.Authors)))
			}
		}
		m.depth = min(entryBudget/(m.n*max(len(m.heads), 1)), MaxPage)
	}
	m.ended = len(m.heads) == 0
}

// Excuse says whether the merging may go on without a member's list. More than f may be
// excused. That can leave steps unproven or end the merging early, but an entry still needs
// f+1 lists.
func (m *Merger) Excuse(member int, excused bool) { m.excused[member] = excused }

// Next decides one step from the pages so far. A batch that it returns counts as placed.
func (m *Merger) Next(now time.Time) Step {
	m.waitBudget.charge(now)
	if m.ended {
		return Step{Kind: End}
	}
	m.recount()
	best, support := m.best()
	if support > m.f {
		return m.place(best, false)
	}

	silent := m.silent()
	others := slices.DeleteFunc(slices.Clone(silent), func(member int) bool { return member == m.self || m.excused[member] })
	if len(others) > 0 && len(silent) > m.f {
		return Step{Kind: Wait, Awaited: others}
	}
	risk := riskUnproven
	if best == nil || m.mayPrecedeUnlisted(best) {
		risk = riskEnd
	}
	if rest := m.waitBudget.await(others, risk, now); rest > 0 {
		return Step{Kind: Wait, Until: now.Add(rest)}
	}
	if risk == riskEnd {
		m.ended = true
		return Step{Kind: End}
	}
	return m.place(best, true)
}

// best returns the best supported candidate, or nil and -1 if there is none.
func (m *Merger) best() (best *authorHead, support int) {
	support, bestSum := -1, 0
	for _, candidate := range m.heads {
		if candidate.listers == 0 {
			continue
		}
		least, sum := candidate.listers, 0
		for _, r := range m.heads {
			if r != candidate {
				least, sum = min(least, candidate.after[r.number]), sum+candidate.after[r.number]
			}
		}
		if least > support || least == support && sum > bestSum {
			best, support, bestSum = candidate, least, sum
		}
	}
	return best, support
}

// mayPrecedeUnlisted reports whether a rival that cannot be placed may belong after the
// candidate. One that f+1 put before it is no reason to end: an author that has long been
// quiet would then cut the history short at the first tie among the others.
func (m *Merger) mayPrecedeUnlisted(candidate *authorHead) bool {
	return slices.ContainsFunc(m.heads, func(r *authorHead) bool { return r.listers == 0 && candidate.after[r.number] <= m.f })
}

// silent returns the members that have not answered about every rival.
func (m *Merger) silent() (members []int) {
	for member := range m.n {
		if slices.ContainsFunc(m.heads, func(r *authorHead) bool { return !r.lists[member].answers() }) {
			members = append(members, member)
		}
	}
	return members
}

func (m *Merger) place(r *authorHead, unproven bool) Step {
	step := Step{Kind: Place, Author: r.author, Entry: r.entry, Unproven: unproven}
	m.index -= uint64(r.entry.Messages)
	step.Entry.Index = m.index + 1
	m.left[r.author] = r.entry.FirstSeq - 1
	for member := range r.lists {
		if r.holds[member] != 0 {
			m.waitBudget.credit(member)
		}
		r.lists[member].dropAbove(m.left[r.author])
	}
	r.stale = true
	if m.left[r.author] == m.floors[r.author] {
		m.heads = slices.DeleteFunc(m.heads, func(other *authorHead) bool { return other == r })
		m.findHeads()
	}
	return step
}
