package chat

import (
	"cmp"
	"slices"
)

const (
	readAhead = 64 // messages kept ready beyond those that fill the screen
	maxPages  = 8  // pages held in memory

	// maxWidening keeps each search for a rare topic short, since new messages wait for it.
	maxWidening = 11
)

// A span is the indexes from first to last, both included.
type span struct{ first, last uint64 }

func (s span) size() uint64 { return s.last - s.first + 1 }

// A pageRequest asks for the messages in a span, or as many as fit from one end of it.
type pageRequest struct {
	span
	most   int
	newest bool
}

// A page has every message in its span that the chat shows.
type page struct {
	span
	entries []entry
}

// take adds the next message that answers w, and reports whether more are of use.
func (p *page) take(w pageRequest, e entry) bool {
	switch {
	case len(p.entries) < w.most:
	case w.newest:
		p.first, p.entries = p.entries[0].index+1, p.entries[1:]
	default:
		p.last = e.index - 1
		return false
	}
	p.entries = append(p.entries, e)
	return true
}

// A scrollback is a window on the node's history, and the reader's place in it.
type scrollback struct {
	stored  span    // what the node has; last is 0 while it has nothing
	held    span    // what has been fetched; zero before the first page
	entries []entry // all that are shown of those, at most maxPages pages

	sparse   bool // only some messages are shown
	widening int  // how often a page's span is doubled, for the last ones held few

	// The view ends in the entry with index anchor, less its last hidden rows.
	// While anchor is 0, the view follows the newest message.
	anchor uint64
	hidden int

	height int
	draw   func(entry) []string // at least one row
}

func (s *scrollback) following() bool { return s.anchor == 0 }

func (s *scrollback) follow() { s.anchor, s.hidden = 0, 0 }

func (s *scrollback) clear() {
	s.held, s.entries = span{}, nil
	s.follow()
}

// page is enough messages to fill the screen, even at a row each, and more.
func (s *scrollback) page() int { return s.height + readAhead }

// position counts the entries before an index.
func (s *scrollback) position(index uint64) int {
	i, _ := slices.BinarySearchFunc(s.entries, index, func(e entry, index uint64) int { return cmp.Compare(e.index, index) })
	return i
}

// before returns the last entry below an index, or else a blank one just before those held.
func (s *scrollback) before(index uint64) entry {
	if i := s.position(index); i > 0 {
		return s.entries[i-1]
	}
	return entry{index: max(s.held.first, 1) - 1}
}

// bottom is the position in entries of the last one in view.
func (s *scrollback) bottom() int {
	if s.following() {
		return len(s.entries) - 1
	}
	return s.position(s.anchor)
}

// unread counts the messages below the view, or is 0 if that is unknown.
func (s *scrollback) unread() uint64 {
	if s.following() || s.sparse {
		return 0
	}
	return s.stored.last - min(s.anchor, s.stored.last)
}

// reach is how many indexes are likely to hold a page.
func (s *scrollback) reach() uint64 { return uint64(s.page()) << s.widening }

// pageUpTo is the page that ends at last.
func (s *scrollback) pageUpTo(last uint64) pageRequest {
	return pageRequest{span{max(s.stored.first, last-min(last, s.reach())+1), last}, s.page(), true}
}

// nextRequest returns the messages to fetch next, if any.
func (s *scrollback) nextRequest() (pageRequest, bool) {
	if s.stored.last < s.stored.first || s.stored.last == 0 {
		return pageRequest{}, false
	}
	held, page := s.held, s.page()
	behind, pruned := s.stored.last > held.last, held.last+1 < s.stored.first
	switch {
	case held == span{}, s.following() && (pruned || !s.sparse && s.stored.last > held.last+uint64(page)):
		return s.pageUpTo(s.stored.last), true // the rest is a scroll away
	case behind && s.following():
		return pageRequest{span{held.last + 1, s.stored.last}, page, true}, true // other topics' floods must not clear the screen
	case behind && len(s.entries)-s.bottom() <= page && !pruned:
		return pageRequest{span{held.last + 1, min(held.last+s.reach(), s.stored.last)}, page, false}, true
	case s.stored.first < held.first && s.bottom()+1 < page:
		return s.pageUpTo(held.first - 1), true
	}
	return pageRequest{}, false
}

// add takes in a fetched page. One that does not adjoin the entries replaces
// them, so that what is on screen never has a gap.
func (s *scrollback) add(p page) {
	switch some := (s.held != span{}); {
	case some && p.first == s.held.last+1:
		s.held.last, s.entries = p.last, append(s.entries, p.entries...)
	case some && p.last+1 == s.held.first:
		s.held.first, s.entries = p.first, append(p.entries, s.entries...)
	case s.following():
		s.held, s.entries = p.span, p.entries
	default:
		return // the reader scrolled back while it was on its way
	}
	if len(p.entries) >= s.page() {
		s.widening = max(s.widening-1, 0)
	} else if s.sparse && p.size() >= s.reach() {
		s.widening = min(s.widening+1, maxWidening)
	}
	if limit := maxPages * s.page(); len(s.entries) > limit {
		start := min(max(s.bottom()-limit/2, 0), len(s.entries)-limit)
		if start > 0 {
			s.held.first = s.entries[start-1].index + 1
		}
		if end := start + limit; end < len(s.entries) {
			s.held.last = s.entries[end].index - 1
		}
		s.entries = slices.Clone(s.entries[start : start+limit])
	}
}

// scroll moves the view back by rows, or forward if rows is negative.
func (s *scrollback) scroll(rows int) {
	if len(s.entries) == 0 {
		return
	}
	s.move(rows)
	if spare := s.height - len(s.rows(s.height)); spare > 0 {
		s.move(-spare) // the top was reached
	}
}

func (s *scrollback) move(rows int) {
	i, hidden, last := s.bottom(), s.hidden+rows, len(s.entries)-1
	for i > 0 && hidden >= len(s.draw(s.entries[i])) {
		hidden -= len(s.draw(s.entries[i]))
		i--
	}
	for i < last && hidden < 0 {
		i++
		hidden += len(s.draw(s.entries[i]))
	}
	s.anchor, s.hidden = s.entries[i].index, min(max(hidden, 0), len(s.draw(s.entries[i]))-1)
	nothingNext := s.held.last >= s.stored.last || s.held.last+1 < s.stored.first
	if i == last && s.hidden == 0 && nothingNext {
		s.follow()
	}
}

// rows returns the last rows of the view, at most height of them.
func (s *scrollback) rows(height int) []string {
	var rows []string
	hidden := s.hidden
	for i := s.bottom(); i >= 0 && len(rows) < height; i-- {
		drawn := s.draw(s.entries[i])
		rows = append(drawn[:max(len(drawn)-hidden, 1)], rows...)
		hidden = 0
	}
	return rows[max(len(rows)-height, 0):]
}
