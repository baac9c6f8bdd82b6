package merge

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestRules(t *testing.T) {
	const self = "self"
	for _, c := range []struct {
		name, history string
		lists         []string // by member, as for parseHistory
		want          string   // as from trace
	}{
		{"nothing to copy", "", []string{"", "", "", ""}, "end"},
		{"one member", "a1 a2", []string{"a1 a2"}, "a2 a1 end"},
		{"two lists suffice", "a1 b1 a2", []string{"a1 b1 a2", "a1 b1 a2", "", ""}, "a2 b1 a1 end"},
		{"one list does not", "a1", []string{"a1", "", "", ""}, "stuck"},
		{"nor do two of seven", "a1", []string{"a1", "a1", "", "", "", "", ""}, "stuck"},
		{"a forged entry is outvoted", "a1", []string{"a1!", "a1", "a1", ""}, "a1 end"},
		{"entries must be alike", "a1", []string{"a1!", "a1", "", ""}, "stuck"},
		{"a forged entry is no support", "a1 b1", []string{"a1 b1!", "a1 b1", "b1", ""}, "stuck"},

		{"an unlisted batch is a rival", "a1 b1", []string{"a1 b1", "a1", "", ""}, "stuck"},
		{"which may be proved earlier", "a1 b1", []string{"a1! b1", "a1 b1", "", ""}, "b1 stuck"},
		{"silence is no support", "a1 b1", []string{"a1", "a1", "a1", "a1"}, "stuck"},
		{"support is the least over rivals", "a1 b1 c1", []string{"a1 b1 c1", "a1 c1 b1", "", ""}, "stuck"},
		{"and not the sum", "a1 b1 c1 d1", []string{"c1 d1 a1 b1", "c1 d1 a1 b1", "b1 c1 d1 a1", "a1 b1 c1 d1"}, "b1 a1 d1 c1 end"},
		{"a liar is outvoted on order", "a1 b1", []string{"b1 a1", "a1 b1", "a1 b1", ""}, "b1 a1 end"},
		{"ties go to the higher sum", "a1 b1 c1", []string{"c1 a1 b1", "a1 c1 b1", "c1 b1 a1", "c1 b1 a1"}, "b1 a1 c1 end"},

		{"the latest epoch goes first", "a1 / b1", []string{"a1 / b1", "a1 / b1", "", ""}, "b1 a1 end"},
		{"even if it is not listed", "a1 / b1", []string{"a1", "a1", "a1", ""}, "stuck"},
		{"an earlier epoch need not be", "a1 / b1", []string{"/ b1", "/ b1", "", ""}, "b1 stuck"},
		{"an epoch may be empty", "a1 b1 / / a2 /", []string{"a1 b1 / / a2", "a1 b1 / / a2", "", ""}, "a2 b1 a1 end"},
		{"entries must fit the outcome", "a1 /", []string{"/ a1", "/ a1", "", ""}, "stuck"},

		{"pruned comes before held", "a1 b1", []string{"a1 | b1", "a1 | b1", "", ""}, "b1 stuck"},
		{"copying ends with too few", "a1 b1", []string{"a1 b1", "a1 | b1", "a1 | b1", "a1 | b1"}, "b1 end"},
		{"after ten seconds for the rest", "a1 b1", []string{"a1 b1", "a1 | b1", "a1 | b1", ""}, "b1 10s end"},
		{"and not for one pruned list", "a1 b1", []string{"a1 b1", "a1 b1", "a1 b1 |", "a1 b1 |"}, "b1 a1 end"},
		{"an unlisted rival may be the later", "a1 b1", []string{"a1 b1", "b1 | a1", "a1 b1 |", "a1 b1 |"}, "end"},
		{"one proved earlier ends nothing", "a1 b1 c1", []string{"a1 | b1 c1", "a1 | c1 b1", "a1 b1 c1 |", "a1 b1 c1 |"}, "b1? c1 end"},

		{"a tie is unproven", "a1 b1 c1 d1", []string{"a1 b1 c1 d1", "b1 c1 d1 a1", "c1 d1 a1 b1", "d1 a1 b1 c1"}, "a1? d1 c1 b1 end"},
		{"and waits ten seconds", "a1 b1 c1", []string{"a1 b1 c1", "b1 c1 a1", "c1 a1 b1", ""}, "10s a1? c1 b1 end"},
		{"but only once", "a1 b1 c1 a2 b2 c2", []string{"a1 b1 c1 a2 b2 c2", "b1 c1 a1 b2 c2 a2", "c1 a1 b1 c2 a2 b2", ""}, "10s a2? c2 b2 a1? c1 b1 end"},
		{"and for n-f answers", "a1 b1", []string{"a1 b1", "b1 a1", "", ""}, "stuck"},
		{"half an answer is none", "a1 b1", []string{"a1 b1", "b1 a1", "a1", "b1"}, "stuck"},
		{"we do not wait for ourselves", "a1 b1 c1", []string{"a1 b1 c1", "b1 c1 a1", "c1 a1 b1", self}, "a1? c1 b1 end"},
		{"nor count as an answer", "a1 b1", []string{"a1 b1", "b1 a1", "", self}, "stuck"},

		{"two lists give a total order", "total a1 b1 a2", []string{"a1 b1 a2", "a1 b1 a2", "", ""}, "a2 b1 a1 end"},
		{"if they agree on each index", "total a1 b1", []string{"b1 a1", "a1 b1", "", ""}, "stuck"},
		{"a liar that lists first is outvoted", "total a1 b1", []string{"b1 a1", "a1 b1", "a1 b1", ""}, "b1 a1 end"},
		{"a quiet author that is pruned ends nothing", "total a1 b1 c1", []string{"a1 | b1 c1", "a1 | b1 c1", "a1 b1 c1 |", ""}, "c1 b1 10s end"},
		{"a total order is never guessed", "total a1 b1", []string{"b1 a1", "a1 b1", "a1 b1 |", "a1 b1 |"}, "end"},
		{"nor is an index skipped", "total a1 b1", []string{"a1 b1!", "a1 b1", "a1 b1 |", "a1 b1 |"}, "end"},
		{"each epoch has its own rule", "a1 b1 c1 / total a2 b2 / a3 b3", []string{
			"a1 b1 c1 / a2 b2 / a3 b3", "b1 c1 a1 / a2 b2 / b3 a3", "c1 a1 b1 / b2 a2 / a3 b3", "",
		}, "b3 a3 b2 a2 10s a1? c1 b1 end"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var histories []*memberHistory
			for _, list := range c.lists {
				histories = append(histories, parseHistory(strings.TrimPrefix(list, self)))
			}
			m := mergerOf(len(c.lists), c.history, slices.Index(c.lists, self))
			if got := trace(t, m, histories); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

// Member 0 lists a1, then prunes both batches, and then says that b1 is pruned. That must not count as
// putting b1 before a1.
func TestPrunedLaterIsNotEarlier(t *testing.T) {
	m := mergerOf(4, "a1 b1", -1)
	parseHistory("a1").answer(t, m, 0)
	parseHistory("a1 b1 |").answer(t, m, 0)
	parseHistory("b1 a1").answer(t, m, 1)
	if step := m.Next(start); step.Kind != Wait {
		t.Errorf("one liar proved %+v", step)
	}
}

func TestEveryFieldButTheIndexMustBeAlike(t *testing.T) {
	for name, change := range map[string]func(*Entry){
		"epoch":  func(e *Entry) { e.Epoch++ },
		"slot":   func(e *Entry) { e.Slot++ },
		"count":  func(e *Entry) { e.FirstSeq, e.Messages = 1, 2 },
		"digest": func(e *Entry) { e.Digest[31]++ },
		"key":    func(e *Entry) { e.Key[31]++ },
		"index":  func(e *Entry) { e.Index++ },
	} {
		m, other := mergerOf(4, "a1 a2", -1), parseHistory("a2")
		change(&other.byAuthor[0][0])
		parseHistory("a2").answer(t, m, 0)
		other.answer(t, m, 1)
		if placed := m.Next(start).Kind == Place; placed != (name == "index") {
			t.Errorf("with another %s, placed is %v", name, placed)
		}
	}
}

func TestBadPages(t *testing.T) {
	for name, spoil := range map[string]func(*Page){
		"gap":       func(p *Page) { p.Entries = slices.Delete(p.Entries, 1, 2) },
		"start":     func(p *Page) { p.Entries = p.Entries[1:] },
		"empty":     func(p *Page) { p.Entries[2].FirstSeq, p.Entries[2].Messages = 2, 0 },
		"seq zero":  func(p *Page) { p.Entries[2].FirstSeq, p.Entries[2].Messages = 0, 2 },
		"no index":  func(p *Page) { p.Entries[2].Index = 0 },
		"too large": func(p *Page) { p.Limit = 2 },
	} {
		m := mergerOf(1, "a1 a2 a3", -1)
		p := parseHistory("a1 a2 a3").page(m.Wants(0)[0])
		spoil(&p)
		if err := m.Take(0, p); !errors.Is(err, ErrBadPage) || m.Next(start).Kind != Wait {
			t.Errorf("%s: got %v, or used the page", name, err)
		}
	}
}

// The last member answers one batch at a time, and only after it has been waited for.
func TestWaitBudget(t *testing.T) {
	const rounds = 3000
	rotate := func(member int) []int { return []int{member % 3, (member + 1) % 3, (member + 2) % 3} }
	for _, c := range []struct {
		name   string
		order  func(member int) (authors []int)
		pruned int // how many members have pruned everything
		delay  time.Duration
		all    bool
		most   time.Duration
	}{
		{"a trickler in ties", rotate, 0, 9 * time.Second, true, Grace + 3*rounds*refund[riskUnproven]},
		{"a trickler that alone keeps it going", func(int) []int { return []int{0} }, 2, 9 * time.Second, false, Grace + refund[riskEnd]},
		{"a slow member that alone keeps it going", func(int) []int { return []int{0} }, 2, 15 * time.Millisecond, true, time.Hour},
	} {
		histories, sent := make([]memberHistory, 4), make([]uint64, 4)
		for member := range histories {
			for seq := range uint64(rounds) {
				for _, author := range c.order(member) {
					histories[member].add(author, entryOf(author, 0, seq+1, 1))
					sent[author] = seq + 1
				}
			}
			if member < c.pruned {
				histories[member].oldest = histories[member].last + 1
			}
		}
		m, now := New(outcomeOf(4, sent), sent, -1), start
		for step := (Step{Kind: Place}); step.Kind != End; step = m.Next(now) {
			for member := range 3 {
				histories[member].answer(t, m, member)
			}
			if step.Kind == Place {
				continue
			}
			if step.Until.Sub(now) < c.delay {
				now = step.Until
				continue
			}
			now = now.Add(c.delay)
			for _, q := range m.Wants(3) {
				q.Limit = 1
				_ = m.Take(3, histories[3].page(q))
			}
		}
		if took := now.Sub(start); took < Grace || took > c.most || (m.index == 0) != c.all {
			t.Errorf("%s: took %v of at most %v, and left %d messages", c.name, took, c.most, m.index)
		}
	}
}

func TestListsStayWithinTheBudget(t *testing.T) {
	const n = 16
	sent := slices.Repeat([]uint64{1 << 40}, n)
	m, held := New(outcomeOf(n, sent), sent, -1), 0
	for author, r := range m.heads {
		for member := range n {
			for range 2 { // pages that were not asked for
				p := Page{Request: Request{Author: author, UpTo: r.lists[member].next(sent[author]), Limit: 300}, Oldest: 1}
				for i := range uint64(p.Limit) {
					p.Entries = append(p.Entries, Entry{FirstSeq: p.UpTo - i, Messages: 1, Index: 1})
				}
				if err := m.Take(member, p); err != nil || r.lists[member].oldest != 0 {
					t.Fatalf("got %v, or took what was cut off for pruned", err)
				}
			}
			held += len(r.lists[member].entries)
		}
	}
	if held != entryBudget || len(m.Wants(0)) > 0 {
		t.Errorf("holds %d entries, and wants %v", held, m.Wants(0))
	}
}
