package bootstrap

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// A lifecycle is the goroutines of a station or a network, and what it must undo.
type lifecycle struct {
	tasks *task.Group
	ctx   context.Context // that of tasks
	undo  []func() error
}

func newLifecycle() lifecycle {
	tasks := task.NewGroup(context.Background())
	return lifecycle{tasks: tasks, ctx: tasks.Context()}
}

// onClose is called only while starting.
func (l *lifecycle) onClose(f func() error) { l.undo = append(l.undo, f) }

// goOnce starts f, unless the task that busy stands for is still running.
func (l *lifecycle) goOnce(busy *atomic.Bool, f func()) bool {
	return busy.CompareAndSwap(false, true) && l.tasks.Go(func() {
		defer busy.Store(false)
		f()
	})
}

// end stops the tasks, undoes everything from last to first, and waits.
func (l *lifecycle) end() (err error) {
	l.tasks.Stop(nil)
	for _, undo := range slices.Backward(l.undo) {
		err = errors.Join(err, undo())
	}
	l.tasks.Wait()
	return err
}
