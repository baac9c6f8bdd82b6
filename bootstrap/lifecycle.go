package bootstrap

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// A lifecycle holds the goroutines of a sharedHost or a Network, and the cleanups to run when it closes.
type lifecycle struct {
	tasks *task.Group
	ctx   context.Context // the context of tasks
	undo  []func() error
}

func newLifecycle() lifecycle {
	tasks := task.NewGroup(context.Background())
	return lifecycle{tasks: tasks, ctx: tasks.Context()}
}

// onClose registers a cleanup. It may be called only during startup, because undo has no lock.
func (l *lifecycle) onClose(f func() error) { l.undo = append(l.undo, f) }

// goOnce starts f on a new goroutine, unless busy is set, and reports whether it did. The flag busy stays set
// while f runs.
func (l *lifecycle) goOnce(busy *atomic.Bool, f func()) bool {
	return busy.CompareAndSwap(false, true) && l.tasks.Go(func() {
		defer busy.Store(false)
		f()
	})
}

// end stops the goroutines, runs the cleanups in reverse order, and waits for the goroutines to return.
func (l *lifecycle) end() (err error) {
	l.tasks.Stop(nil)
	for _, undo := range slices.Backward(l.undo) {
		err = errors.Join(err, undo())
	}
	l.tasks.Wait()
	return err
}
