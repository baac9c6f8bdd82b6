// Package seeded has what the simulators share: a way to play many seeds at once.
package seeded

import (
	"context"
	"iter"
	"runtime"
	"sync"
	"sync/atomic"
)

// All plays count seeds from first on all cores, and yields the results in no
// fixed order.
func All[Result any](first, count uint64, run func(seed uint64) Result) iter.Seq[Result] {
	return func(yield func(Result) bool) {
		ctx, stop := context.WithCancel(context.Background())
		defer stop()
		var taken atomic.Uint64
		var workers sync.WaitGroup
		results := make(chan Result, 64)
		for range runtime.GOMAXPROCS(0) {
			workers.Go(func() {
				for i := taken.Add(1); i <= count && ctx.Err() == nil; i = taken.Add(1) {
					results <- run(first + i - 1)
				}
			})
		}
		go func() {
			workers.Wait()
			close(results)
		}()
		for result := range results {
			if ctx.Err() == nil && !yield(result) {
				stop()
			}
		}
	}
}
