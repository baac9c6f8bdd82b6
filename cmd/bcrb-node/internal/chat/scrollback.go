package chat

import (
	"cmp"
	"slices"
)

const (
	readAhead = 64 // messages kept ready beyond those that fill the screen
	maxPages  = 8  // pages held in memory

	// maxWidening is the limit of scrollback.widening, and so limits how many indexes one fetch searches for a
	// rare topic. A fetch must not take long, because no new message is shown until it ends.
	maxWidening = 11
)

// A span is the indexes from first to last, both included.
type span struct{ first, last uint64 }

func (s span) size() uint64 { return s.last - s.first + 1 }

// A pageRequest asks for the messages in a span. The field most limits their number. If more messages match,
// the page keeps the newest ones if the field newest is set, and otherwise the oldest ones.
type pageRequest struct {
	span
	most   int
	newest bool
}

// A page is the result of one fetch. It holds all the messages in its span, except those that the topic filter
// hides.
type page struct {
	span
	entries []entry
}

// take adds the next message that was read for the request w. If the page is full, take drops either the
// oldest message or the new one, as w asks, and shrinks the page's span to leave that message out. It reports
// whether to read on.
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

// A scrollback holds the part of the node's history that is near the screen, and the user's scroll position
// in it.
type scrollback struct {
	stored  span    // the indexes that the node has; last is 0 while it has none
	held    span    // the indexes that have been fetched; zero before the first page
	entries []entry // the messages in held that the chat shows, at most maxPages pages

	sparse   bool // a topic filter hides some messages
	widening int  // how many times a page's span is doubled, because recent pages had few matches

	// anchor is the index of the entry at the bottom of the view. hidden is how many of that entry's last rows
	// are scrolled out of the view. While anchor is 0, the view follows the newest message.
	anchor uint64
	hidden int

	height int
	draw   func(entry) []string // returns at least one row
}

func (s *scrollback) following() bool { return s.anchor == 0 }

func (s *scrollback) follow() { s.anchor, s.hidden = 0, 0 }

func (s *scrollback) clear() {
	s.held, s.entries = span{}, nil
	s.follow()
}

// page returns how many messages to fetch at once: enough to fill the screen even at one row each, plus
// readAhead.
func (s *scrollback) page() int { return s.height + readAhead }

// position returns how many entries come before an index.
func (s *scrollback) position(index uint64) int {
	i, _ := slices.BinarySearchFunc(s.entries, index, func(e entry, index uint64) int { return cmp.Compare(e.index, index) })
	return i
}

// before returns the last entry below an index. If there is none, it returns a blank entry whose index is just
// before s.held.
func (s *scrollback) before(index uint64) entry {
	if i := s.position(index); i > 0 {
		return s.entries[i-1]
	}
	return entry{index: max(s.held.first, 1) - 1}
}

// bottom returns the position in s.entries of the last entry in view.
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

// reach returns how many indexes a fetch should span, so that it is likely to find a full page of messages
// that pass the topic filter.
func (s *scrollback) reach() uint64 { return uint64(s.page()) << s.widening }

// pageUpTo returns the request for the page that ends at the index last.
func (s *scrollback) pageUpTo(last uint64) pageRequest {
	return pageRequest{span{max(s.stored.first, last-min(last, s.reach())+1), last}, s.page(), true}
}

// nextRequest returns the page to fetch next, if any is needed.
func (s *scrollback) nextRequest() (pageRequest, bool) {
	if s.stored.last < s.stored.first || s.stored.last == 0 {
		return pageRequest{}, false
	}
	held, page := s.held, s.page()
	behind, pruned := s.stored.last > held.last, held.last+1 < s.stored.first
	switch {
	case held == span{}, s.following() && (pruned || !s.sparse && s.stored.last > held.last+uint64(page)):
		return s.pageUpTo(s.stored.last), true // jump to the end; scrolling back fetches the rest
	case behind && s.following():
		// Fetch all the indexes after those held. A fetch of only the last page would clear the screen during
		// a flood on other topics: that page would have nothing to show, and would replace the entries.
		return pageRequest{span{held.last + 1, s.stored.last}, page, true}, true
	case behind && len(s.entries)-s.bottom() <= page && !pruned:
		return pageRequest{span{held.last + 1, min(held.last+s.reach(), s.stored.last)}, page, false}, true
	case s.stored.first < held.first && s.bottom()+1 < page:
		return s.pageUpTo(held.first - 1), true
	}
	return pageRequest{}, false
}

// add merges a fetched page into the entries. A page that does not adjoin them replaces them, so the screen
// never shows a gap.
func (s *scrollback) add(p page) {
	switch some := (s.held != span{}); {
	case some && p.first == s.held.last+1:
		s.held.last, s.entries = p.last, append(s.entries, p.entries...)
	case some && p.last+1 == s.held.first:
		s.held.first, s.entries = p.first, append(p.entries, s.entries...)
	case s.following():
		s.held, s.entries = p.span, p.entries
	default:
		return // the user scrolled back while the page was being fetched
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
