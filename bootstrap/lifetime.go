package bootstrap

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// A lifetime is the goroutines of a station or a network, and what it must undo.
type lifetime struct {
	tasks *task.Group
	ctx   context.Context // that of tasks
	undo  []func() error
}

func newLifetime() lifetime {
	tasks := task.NewGroup(context.Background())
	return lifetime{tasks: tasks, ctx: tasks.Context()}
}

// onClose is called only while starting.
func (l *lifetime) onClose(f func() error) { l.undo = append(l.undo, f) }

// goOnce starts f, unless the task that busy stands for is still running.
func (l *lifetime) goOnce(busy *atomic.Bool, f func()) bool {
	return busy.CompareAndSwap(false, true) && l.tasks.Go(func() {
		defer busy.Store(false)
		f()
	})
}

// end stops the tasks, undoes everything from last to first, and waits.
func (l *lifetime) end() (err error) {
	l.tasks.Stop(nil)
	for _, undo := range slices.Backward(l.undo) {
		err = errors.Join(err, undo())
	}
	l.tasks.Wait()
	return err
}
