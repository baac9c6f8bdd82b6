package merge

import "math"

// An authorHead is an author's newest batch that is not placed yet. It exists even if no member lists that
// batch.
type authorHead struct {
	author int
	number int    // this head's index in the slice authorHead.after of every head
	lists  []list // by member

	// The remaining fields are computed from the first entry of each list. The flag stale is set when one of
	// those entries has changed.
	stale   bool
	entry   Entry
	listers int      // how many members list entry; zero unless that is more than f
	holds   []uint64 // by member: the index that it gives entry, or zero
	latest  []uint64 // by member: the highest index that the batch can have in that member's history
	after   []int    // by other head: how many members put this batch after that one
}

func newAuthorHead(author, number, members, heads int) *authorHead {
	return &authorHead{
		author: author, number: number, lists: make([]list, members), stale: true,
		holds: make([]uint64, members), latest: make([]uint64, members), after: make([]int, heads),
	}
}

// recount counts, for each pair of heads, how many members put one after the other. It does so only for pairs
// with a stale head. With h heads, a step therefore costs n·h comparisons and not n·h².
func (m *Merger) recount() {
	for _, r := range m.heads {
		if !r.stale {
			continue
		}
		r.stale = false
		m.identify(r)
		r.locate()
		for _, other := range m.heads {
			r.after[other.number], other.after[r.number] = listsPutting(r, other), listsPutting(other, r)
		}
	}
}

// identify looks for an entry that f+1 members list identically, and which is therefore true.
func (m *Merger) identify(r *authorHead) {
	r.listers = 0
	for member := range r.lists {
		e := r.lists[member].head()
		if e == nil || !m.fits(r.author, e) {
			continue
		}
		listers := 0
		for other := member; other < m.n; other++ {
			if theirs := r.lists[other].head(); e.alike(theirs) && (!m.ordered() || e.Index == theirs.Index) {
				listers++
			}
		}
		if listers > m.f {
			r.entry, r.listers = *e, listers
			return
		}
	}
}

// fits reports whether an entry can be the author's next batch to place. The entry must be of the epoch that we
// are merging, end at the author's last unplaced seq, and begin within that epoch. This check keeps seqs and
// indexes right even if more than f members lie.
func (m *Merger) fits(author int, e *Entry) bool {
	return e.Epoch == m.epoch && e.lastSeq() == m.left[author] && e.FirstSeq > m.floors[author]
}

func (r *authorHead) locate() {
	for member := range r.lists {
		l := &r.lists[member]
		head := l.head()
		r.holds[member] = 0
		if r.listers > 0 && r.entry.alike(head) {
			r.holds[member] = head.Index
		}
		switch {
		case head != nil:
			r.latest[member] = head.Index
		case l.oldest != 0:
			r.latest[member] = l.oldest - 1
		default:
			r.latest[member] = math.MaxUint64 // a member that has not answered supports no order
		}
	}
}

func listsPutting(later, earlier *authorHead) (lists int) {
	for member, index := range later.holds {
		if index > earlier.latest[member] {
			lists++
		}
	}
	return lists
}
