package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/proof"
)

// A Cursor holds the last seq of each sender.
type Cursor = map[peer.ID]uint64

// covers reports whether c has reached other for every sender.
func covers(c, other Cursor) bool {
	for sender, seq := range other {
		if seq > c[sender] {
			return false
		}
	}
	return true
}

// Starts asks all the named sources at once where a read is to start. It is for a read that has no cursor, such as
// a read of the last ten messages. Once one source has answered, Starts waits at most grace for the others. It
// returns at least one answer, or else [ErrNoSource] or the context's error.
func Starts(ctx context.Context, names []string, grace time.Duration, ask func(ctx context.Context, source int) (Cursor, error)) ([]Cursor, error) {
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	startTimer := sync.OnceFunc(func() { time.AfterFunc(grace, cancel) })
	starts, causes := make([]Cursor, len(names)), make(noSourceError, len(names))
	var requests sync.WaitGroup
	for i, name := range names {
		requests.Go(func() {
			start, err := ask(asking, i)
			if err != nil {
				causes[i] = fmt.Errorf("%s: %w", name, err)
				return
			}
			starts[i] = Cursor{}
			maps.Copy(starts[i], start)
			maps.DeleteFunc(starts[i], isZero)
			startTimer()
		})
	}
	requests.Wait()
	if starts = slices.DeleteFunc(starts, func(c Cursor) bool { return c == nil }); len(starts) == 0 {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		return nil, causes
	}
	return starts, nil
}

func isZero(_ peer.ID, seq uint64) bool { return seq == 0 }

// ChooseStart picks the start of a read from the answers that [Starts] gave. It does not use r.Verifier or
// r.OnSource. newVerifier returns the verifier for a read from a given start.
//
// It prefers each sender's lowest seq among the answers. One honest source is then enough to keep a liar from
// hiding messages behind a start that is too late. But a liar may also name a start that is too early, which the
// honest sources have pruned. So if no page comes from the lowest start, and a source has failed at it, ChooseStart
// takes the earliest answer from which a page does come. A follower waits until there is such a page.
func (r Reader) ChooseStart(ctx context.Context, answers []Cursor, newVerifier func(start Cursor) (*proof.Verifier, error)) (Cursor, error) {
	lowest := lowestOf(answers)
	starts := []Cursor{lowest}
	for _, start := range slices.SortedStableFunc(slices.Values(answers), func(a, b Cursor) int { return cmp.Compare(Skipped(a), Skipped(b)) }) {
		if !slices.ContainsFunc(starts, func(other Cursor) bool { return maps.Equal(start, other) }) {
			starts = append(starts, start)
		}
	}
	r.Interval = cmp.Or(r.Interval, DefaultInterval)
	for len(starts) > 1 {
		if t := r.try(ctx, lowest, newVerifier); t.moved || !t.failed {
			break
		}
		// Try the starts from the latest to the earliest. In the other order, a message that arrived between two tries
		// could make a liar's late start look like the earliest one that gives a page.
		var chosen Cursor
		answered := false
		for _, start := range slices.Backward(starts) {
			t := r.try(ctx, start, newVerifier)
			if answered = answered || t.answered; t.moved {
				chosen = start
			}
		}
		if chosen != nil {
			return chosen, nil
		}
		if !r.Follow || !answered || task.Sleep(ctx, r.Interval) != nil {
			break
		}
	}
	return lowest, ctx.Err()
}

// A trial says what came of reading from a start: whether any source sent a good page, whether such a page moved the
// cursor, and whether any source, or the start itself, failed.
type trial struct{ answered, moved, failed bool }

func (r Reader) try(ctx context.Context, start Cursor, newVerifier func(Cursor) (*proof.Verifier, error)) (t trial) {
	var err error
	if r.Verifier, err = newVerifier(start); err != nil {
		return t // the read itself reports this
	}
	r.Follow, r.CheckStart, r.OnSource = false, true, func(_ int, err error) { t.failed = t.failed || err != nil }
	ctx, cancel := context.WithTimeout(ctx, shortStall*r.Interval)
	defer cancel()
	for step, err := range r.Steps(ctx) {
		t.failed = t.failed || errors.Is(err, proof.ErrGap)
		if t.answered, t.moved = t.answered || err == nil, step.Page.Statement != ""; t.moved {
			break
		}
	}
	return t
}

// checkStart makes the check of [Reader.CheckStart]. page is verified and has moved the cursor, and before is what
// the cursor was until then.
//
// A cursor is a place in the group's order if it covers the messages up to some index, and no others. A page of an
// ordered epoch leads from one such place to another, so only the first such page needs the check.
func (l *loop) checkStart(before Cursor, page proof.Page) error {
	if !l.CheckStart {
		return nil
	}
	s, err := signed.ParseMessages(signed.TextOf(page.Statement))
	if err != nil || !s.Page.Ordered() {
		return err
	}
	l.CheckStart = false
	start := Skipped(before)
	misplaced := func(m proof.Message) bool { return (m.Seq > before[m.Sender]) != (m.GroupIndex > start) }
	if Skipped(l.cursor) != s.Page.LastIndex || slices.ContainsFunc(page.Messages, misplaced) {
		return fmt.Errorf("%w: a source has named a start that is no place in the group's order; read from another source", proof.ErrGap)
	}
	return nil
}

// lowestOf returns each sender's lowest seq among the starts.
func lowestOf(starts []Cursor) Cursor {
	lowest := maps.Clone(starts[0])
	for _, start := range starts {
		for sender, seq := range lowest {
			lowest[sender] = min(seq, start[sender])
		}
	}
	maps.DeleteFunc(lowest, isZero)
	return lowest
}

// Skipped returns how many messages a cursor covers. The sum cannot wrap around.
func Skipped(c Cursor) (count uint64) {
	for _, seq := range c {
		count += min(seq, ^count)
	}
	return count
}
