package merge

import "math"

// A authorHead is an author's newest batch that is not placed, whether or not anyone lists it.
type authorHead struct {
	author int
	number int    // in after
	lists  []list // by member

	// The rest follows from the heads of the lists, and is stale once one has changed.
	stale   bool
	entry   Entry
	listers int      // how many list that entry: more than f, or else zero
	holds   []uint64 // by member: its index of that entry, or zero
	latest  []uint64 // by member: the highest index that its list leaves possible
	after   []int    // by rival: how many lists put this batch after that one
}

func newAuthorHead(author, number, members, heads int) *authorHead {
	return &authorHead{
		author: author, number: number, lists: make([]list, members), stale: true,
		holds: make([]uint64, members), latest: make([]uint64, members), after: make([]int, heads),
	}
}

// recount compares only what has changed, so a step costs n·rivals and not n·rivals².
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

// identify looks for an entry that f+1 list alike, and which is therefore true.
func (m *Merger) identify(r *authorHead) {
	r.listers = 0
	for member := range r.lists {
		e := r.lists[member].head()
		if e == nil || !m.fits(r.author, e) {
			continue
		}
		listers := 0
		for other := member; other < m.n; other++ {
			if e.alike(r.lists[other].head()) {
				listers++
			}
		}
		if listers > m.f {
			r.entry, r.listers = *e, listers
			return
		}
	}
}

// fits keeps seqs and indexes in line with the outcome even if more than f lie.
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
			r.latest[member] = math.MaxUint64 // silence is no support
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
