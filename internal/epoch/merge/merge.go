// Package merge decides the order in which a newcomer stores the history that it copies. It does no I/O and
// has no clock.
//
// Each member of the previous epoch lists each author's batches, with their indexes in that member's own
// history. Members' orders differ, and up to f members may lie. The merger works from the newest batch back.
// An author's head is its newest batch that is not placed yet, and each step places one head just below the
// batches placed so far.
//
// An entry that f+1 members list identically is true. For each other head, the merger counts the members that put
// a given head after that other head. The lowest of those counts is the given head's support. The head with the
// most support is placed next. If its support is at least f+1, then for each other head some correct member
// delivered this head later, so this head is not a cause of any other. A step with less support is called
// unproven.
//
// An ordered epoch is simpler, because all correct members give each batch the same index. An entry is then true
// only if f+1 members also agree on its index, and the head to place is the one that ends at the highest index
// not yet filled. So no step is unproven.
package merge

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

// A Step tells the caller what to do next.
type Step struct {
	Kind Kind

	// These are set for Place. Entry.Index is the batch's index in the newcomer's own history.
	Author   int
	Entry    Entry
	Unproven bool // a lying member may have affected the batch's place

	// Until is set for Wait. It says when to call Next again if no page has come. It is zero if only a page
	// can help.
	Until time.Time
	// Awaited is set for Wait if Until is zero. At least some of these members must answer.
	Awaited []int
}

// A Kind is the type of a step.
type Kind int

const (
	Wait  Kind = iota
	Place      // the batch goes just below those placed so far
	End        // all batches are placed, or too few members keep the older ones
)

// A Merger merges the members' lists into one order. It is not safe for concurrent use.
type Merger struct {
	outcome *membership.History
	n, f    int
	self    int
	left    []uint64 // by author: its last seq that is not placed
	index   uint64   // the sum of left, which is the highest index that is not placed

	// epoch is the latest epoch that has batches left to place. Only its batches need be requested, because
	// all messages of an epoch come before those of the next, and the outcome says where each epoch begins.
	epoch  uint64
	floors []uint64 // by author: its last seq before that epoch
	heads  []*authorHead
	depth  int // how many entries a list may hold

	waitBudget waitBudget
	excused    []bool // by member
	ended      bool
}

// New returns a merger for the history before the outcome's latest epoch. For each author, left gives the
// highest seq that is still to be placed. Members are identified by their numbers in the epoch before the
// latest. A rejoining member is one of them, and passes its own number as self. Any other newcomer passes -1.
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

// findHeads goes back to the latest epoch that has batches left to place, and creates a head for each author
// with batches left there.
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

// Excuse sets whether the merger may stop waiting for a member's list. More than f members may be excused.
// That can leave steps unproven or end the merging early, but an entry still needs f+1 identical lists.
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

// best returns the head with the most support, among those whose entry is known to be true. If there is none,
// it returns nil and -1.
func (m *Merger) best() (best *authorHead, support int) {
	if m.ordered() {
		return m.lastInOrder()
	}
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

// ordered reports whether the epoch that we are merging has a total order.
func (m *Merger) ordered() bool { return m.outcome.Epochs[m.epoch].Ordered() }

// lastInOrder is best for an ordered epoch. Only the head that ends at the highest unfilled index has support.
func (m *Merger) lastInOrder() (last *authorHead, support int) {
	for _, r := range m.heads {
		if r.listers > 0 && r.entry.Index+uint64(r.entry.Messages)-1 == m.index {
			return r, r.listers
		}
	}
	return nil, -1
}

// mayPrecedeUnlisted reports whether the next batch to place may be a head that fewer than f+1 members list, and
// not the candidate. We cannot place such a head, so the copying must then end. But if f+1 members put that head
// before the candidate, it does not count. Without this exception, take an author that has long been quiet, so
// that all its batches are pruned: its head would end the copying at the first unproven step.
func (m *Merger) mayPrecedeUnlisted(candidate *authorHead) bool {
	return slices.ContainsFunc(m.heads, func(r *authorHead) bool { return r.listers == 0 && candidate.after[r.number] <= m.f })
}

// silent returns the members that have not answered about every head.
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
