package chat

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// drawNumbered gives message i between one and three rows, each unique.
func drawNumbered(e entry) []string {
	var rows []string
	for row := range e.index%3 + 1 {
		rows = append(rows, fmt.Sprint(e.index, ".", row))
	}
	return rows
}

// entriesOf returns an entry for every index in s. For a sparse view, it returns bursts of entries with long
// gaps between.
func entriesOf(s span, sparse bool) []entry {
	var entries []entry
	for i := s.first; i <= s.last && i > 0; i++ {
		if !sparse || i%1700 < 400 && i%2 == 0 {
			entries = append(entries, entry{index: i})
		}
	}
	return entries
}

func answer(w pageRequest, sparse bool) page {
	p := page{span: w.span}
	for _, e := range entriesOf(w.span, sparse) {
		if !p.take(w, e) {
			break
		}
	}
	return p
}

// fill fetches until the scrollback wants no more.
func fill(t *testing.T, s *scrollback) {
	t.Helper()
	for range 2 * maxPages {
		want, ok := s.nextRequest()
		if !ok {
			return
		}
		if want.first < s.stored.first || want.last > s.stored.last || !s.sparse && want.size() > uint64(s.page()) {
			t.Fatalf("wants %v of %v", want, s.stored)
		}
		s.add(answer(want, s.sparse))
	}
	t.Fatal("it never stops fetching")
}

func TestScrollingReachesEveryRowBothWays(t *testing.T) {
	for sparse, last := range map[bool]uint64{false: 2000, true: 10_000} {
		s := &scrollback{stored: span{5, last}, sparse: sparse, height: 10, draw: drawNumbered}
		var all []string
		for _, e := range entriesOf(s.stored, sparse) {
			all = append(all, drawNumbered(e)...)
		}
		end := len(all)
		for _, step := range []int{7, -9} {
			for range len(all) / 6 {
				fill(t, s)
				if got, want := s.rows(s.height), all[end-s.height:end]; !slices.Equal(got, want) {
					t.Fatalf("shows %v, want %v", got, want)
				}
				s.scroll(step)
				end = min(max(end-step, s.height), len(all))
			}
		}
		if !s.following() {
			t.Error("it does not follow again at the bottom")
		}
	}
}

// Floods, pruning, scrolling and late pages come in random order. They must never leave a gap or a repeat,
// exceed the limit on entries, or move a reader who has scrolled back.
func TestRandomUse(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		s := &scrollback{stored: span{1, 0}, sparse: seed%2 == 1, height: 1 + random.IntN(40), draw: drawNumbered}
		var inFlight page
		for range 500 {
			switch random.IntN(8) {
			case 0:
				s.stored.last += random.Uint64N(1 << random.IntN(14))
			case 1:
				s.stored.first = min(s.stored.first+random.Uint64N(300), s.stored.last+1)
			case 2, 3:
				s.scroll(random.IntN(400) - 200)
			case 4:
				s.follow()
			default:
				if anchor := s.anchor; inFlight.last != 0 {
					s.add(inFlight)
					if s.anchor != anchor || anchor != 0 && s.entries[s.bottom()].index != anchor {
						t.Fatalf("seed %d: the reader was at %d, and is at %d in %v", seed, anchor, s.anchor, s.held)
					}
					same := slices.EqualFunc(s.entries, entriesOf(s.held, s.sparse), func(a, b entry) bool { return a.index == b.index })
					if !same || len(s.entries) > maxPages*s.page() {
						t.Fatalf("seed %d: the %d entries are not those of %v", seed, len(s.entries), s.held)
					}
				}
				inFlight = page{}
				if want, ok := s.nextRequest(); ok {
					inFlight = answer(want, s.sparse)
				}
			}
		}
		s.stored.last++
		s.follow()
		fill(t, s)
		if s.held.last != s.stored.last {
			t.Fatalf("seed %d: holds %v of %v", seed, s.held, s.stored)
		}
	}
}
