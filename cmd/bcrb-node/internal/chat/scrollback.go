package chat

import "slices"

const (
	readAhead = 64 // messages kept ready beyond those that fill the screen
	maxPages  = 8  // pages held in memory
)

// A span is the indexes from first to last, both included.
type span struct{ first, last uint64 }

// A scrollback is a window on the node's history, and the reader's place in it.
type scrollback struct {
	stored  span    // what the node has; last is 0 while it has nothing
	entries []entry // consecutive indexes, at most maxPages pages

	// The view ends in the entry with index anchor, less its last hidden rows.
	// While anchor is 0, the view follows the newest message.
	anchor uint64
	hidden int

	height int
	draw   func(entry) []string // at least one row
}

func (s *scrollback) following() bool { return s.anchor == 0 }

func (s *scrollback) follow() { s.anchor, s.hidden = 0, 0 }

// page is enough messages to fill the screen, even at a row each, and more.
func (s *scrollback) page() uint64 { return uint64(s.height + readAhead) }

// held must not be called while there are no entries.
func (s *scrollback) held() span { return span{s.entries[0].index, s.entries[len(s.entries)-1].index} }

// bottom is the position in entries of the last one in view.
func (s *scrollback) bottom() int {
	if s.following() {
		return len(s.entries) - 1
	}
	return int(s.anchor - s.held().first)
}

// unread counts the messages below the view.
func (s *scrollback) unread() uint64 {
	if s.following() {
		return 0
	}
	return s.stored.last - min(s.anchor, s.stored.last)
}

// pageUpTo is the page that ends at last.
func (s *scrollback) pageUpTo(last uint64) span {
	return span{max(s.stored.first, last-min(last, s.page())+1), last}
}

// wanted returns the messages to fetch next, if any.
func (s *scrollback) wanted() (span, bool) {
	if s.stored.last < s.stored.first || s.stored.last == 0 {
		return span{}, false
	}
	if len(s.entries) == 0 {
		return s.pageUpTo(s.stored.last), true
	}
	held, page := s.held(), s.page()
	at := s.entries[s.bottom()].index
	pruned := held.last+1 < s.stored.first
	switch {
	case s.following() && (s.stored.last > held.last+page || pruned):
		return s.pageUpTo(s.stored.last), true // the rest is a scroll away
	case s.stored.last > held.last && held.last-at < page && !pruned:
		return span{held.last + 1, min(held.last+page, s.stored.last)}, true
	case s.stored.first < held.first && at-held.first+1 < page:
		return s.pageUpTo(held.first - 1), true
	}
	return span{}, false
}

// add takes in a fetched page. One that does not adjoin the entries replaces
// them, so that what is on screen never has a gap.
func (s *scrollback) add(page []entry) {
	switch {
	case len(s.entries) > 0 && page[0].index == s.held().last+1:
		s.entries = append(s.entries, page...)
	case len(s.entries) > 0 && page[len(page)-1].index+1 == s.held().first:
		s.entries = append(page, s.entries...)
	case s.following():
		s.entries = page
	default:
		return // the reader scrolled back while it was on its way
	}
	if limit := maxPages * int(s.page()); len(s.entries) > limit {
		start := min(max(s.bottom()-limit/2, 0), len(s.entries)-limit)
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
	nothingNext := s.anchor >= s.stored.last || s.anchor+1 < s.stored.first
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
