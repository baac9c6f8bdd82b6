package merge

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// A truth is a random history, with the causes of each batch. In an ordered epoch, all earlier batches count as
// causes, so that only one order is right.
type truth struct {
	*rand.Rand
	n       int
	batches []*trueBatch
	sent    [][]uint64 // by epoch and author
	ordered []bool     // by epoch
}

type trueBatch struct {
	author int
	entry  Entry
	causes []*trueBatch
	placed bool
}

func newTruth(seed uint64) *truth {
	w := &truth{Rand: rand.New(rand.NewPCG(seed, 0))}
	w.n = []int{1, 3, 4, 4, 4, 7, 7, 10}[w.IntN(8)]
	seqs := make([]uint64, w.n)
	for epoch := range 1 + w.Uint64N(3) {
		w.sent, w.ordered = append(w.sent, make([]uint64, w.n)), append(w.ordered, w.IntN(4) == 0)
		for range w.IntN(25) {
			b := &trueBatch{author: w.IntN(w.n)}
			b.entry = entryOf(b.author, epoch, seqs[b.author]+1, 1+w.IntN(3))
			seqs[b.author] = b.entry.lastSeq()
			w.sent[epoch][b.author] += uint64(b.entry.Messages)
			for _, earlier := range w.batches {
				if earlier.author == b.author || earlier.entry.Epoch < epoch || w.ordered[epoch] || w.IntN(12) == 0 {
					b.causes = append(b.causes, earlier)
				}
			}
			w.batches = append(w.batches, b)
		}
	}
	return w
}

// correctHistory returns the batches in a random causal order.
func (w *truth) correctHistory() *memberHistory {
	s, rest, added := new(memberHistory), slices.Clone(w.batches), map[*trueBatch]bool{}
	for len(rest) > 0 {
		i := w.IntN(len(rest))
		if b := rest[i]; !slices.ContainsFunc(b.causes, func(cause *trueBatch) bool { return !added[cause] }) {
			s.add(b.author, b.entry)
			added[b], rest = true, slices.Delete(rest, i, i+1)
		}
	}
	return s
}

// lyingHistory returns the history that all faulty members claim. It puts batches before their causes, and
// forges some batches.
func (w *truth) lyingHistory() *memberHistory {
	s := w.correctHistory()
	for author := range w.n {
		for i := range s.byAuthor[author] {
			e := &s.byAuthor[author][i]
			e.Index = s.last + 1 - e.Index
			if w.IntN(6) == 0 {
				e.Key[0]++
			}
		}
	}
	return s
}

// Pages come late, twice, short or never, and members prune while they are asked.
func TestCopiedHistoryIsTrueAndCausal(t *testing.T) {
	var proven, unproven, endedEarly int
	for seed := range uint64(2000) {
		w := newTruth(seed)
		f, lie, pruning := (w.n-1)/3, w.lyingHistory(), w.IntN(2) == 0
		histories := slices.Repeat([]*memberHistory{lie}, f)
		for len(histories) < w.n {
			histories = append(histories, w.correctHistory())
		}
		outcome := outcomeOf(w.n, w.sent...)
		for epoch, ordered := range w.ordered {
			if ordered {
				outcome.Epochs[epoch].Version = orderedVersion
			}
		}
		m, index := New(outcome, outcome.Seqs(), -1), lie.last
		silent, inFlight := w.Perm(w.n)[:w.IntN(f+1)], make([][]Page, w.n)

		for now, turn := start, 0; ; now, turn = now.Add(time.Duration(w.IntN(300))*time.Millisecond), turn+1 {
			if turn == 100_000 {
				t.Fatalf("seed %d: the copying does not end", seed)
			}
			member := w.IntN(w.n)
			if s := histories[member]; pruning && w.IntN(8) == 0 {
				s.oldest = min(s.oldest+w.Uint64N(12), s.last+1)
			}
			if wants := m.Wants(member); len(wants) > 0 && !slices.Contains(silent, member) {
				q := wants[w.IntN(len(wants))]
				q.Limit = 1 + w.IntN(min(q.Limit, 4))
				inFlight[member] = append(inFlight[member], histories[member].page(q))
			}
			if pages := inFlight[member]; len(pages) > 0 && w.IntN(3) > 0 {
				i := w.IntN(len(pages))
				if err := m.Take(member, pages[i]); err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
				inFlight[member] = slices.Delete(pages, i, i+1)
			}

			step := m.Next(now)
			if step.Kind == End {
				break
			}
			if step.Kind == Wait {
				continue
			}
			if fault := w.place(step, index); fault != "" {
				t.Fatalf("seed %d: %s: %+v", seed, fault, step)
			}
			index = step.Entry.Index - 1
			if step.Unproven {
				unproven++
			} else {
				proven++
			}
		}
		if index > 0 {
			endedEarly++
		}
		// Any n−f answers include f+1 correct ones.
		if index > 0 && !pruning {
			t.Fatalf("seed %d: %d messages are left", seed, index)
		}
	}
	if proven < 10_000 || unproven < 100 || endedEarly < 100 {
		t.Errorf("too tame: %d proven steps, %d unproven, and %d early ends", proven, unproven, endedEarly)
	}
}

func (w *truth) place(step Step, index uint64) (fault string) {
	listed := step.Entry
	listed.Index = 0
	i := slices.IndexFunc(w.batches, func(b *trueBatch) bool { return b.author == step.Author && b.entry == listed })
	if i < 0 || w.batches[i].placed {
		return "no such batch is left"
	}
	b := w.batches[i]
	b.placed = true
	if step.Entry.Index+uint64(b.entry.Messages) != index+1 {
		return "a gap in the indexes"
	}
	if step.Unproven && w.ordered[b.entry.Epoch] {
		return "an unproven step in an ordered epoch"
	}
	for _, effect := range w.batches {
		always := effect.author == b.author || effect.entry.Epoch != b.entry.Epoch
		if !effect.placed && slices.Contains(effect.causes, b) && (always || !step.Unproven) {
			return "placed after its effect"
		}
	}
	return ""
}
