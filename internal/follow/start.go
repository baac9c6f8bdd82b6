package follow

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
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

// startGrace is how long Starts waits for the other sources, once one has answered.
const startGrace = time.Second

// Starts asks all the named sources at once where a read starts that has no cursor, such as one of the last ten
// messages. It returns at least one answer, or else [ErrNoSource] or the context's error.
func Starts(ctx context.Context, names []string, ask func(ctx context.Context, source int) (Cursor, error)) ([]Cursor, error) {
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	startTimer := sync.OnceFunc(func() { time.AfterFunc(startGrace, cancel) })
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

// Lowest returns each sender's lowest seq among the starts. One honest source is then enough to keep a liar from
// hiding a sender's next messages behind a start that is too late.
func Lowest(starts []Cursor) Cursor {
	lowest := maps.Clone(starts[0])
	for _, start := range starts {
		for sender, seq := range lowest {
			lowest[sender] = min(seq, start[sender])
		}
	}
	maps.DeleteFunc(lowest, func(_ peer.ID, seq uint64) bool { return seq == 0 })
	return lowest
}

// Oldest returns the start that skips the fewest messages. It is for reading all that is kept, where [Lowest]
// could ask each source for some message that it has pruned.
func Oldest(starts []Cursor) Cursor {
	return slices.MinFunc(starts, func(a, b Cursor) int { return cmp.Compare(Skipped(a), Skipped(b)) })
}

// Skipped returns how many messages a cursor covers. The sum cannot wrap around.
func Skipped(c Cursor) (count uint64) {
	for _, seq := range c {
		count += min(seq, ^count)
	}
	return count
}
