package engine

import (
	"context"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// An event runs on the loop's goroutine, which is the only way to get at the loop. An
// error from it stops the engine.
type event func(*loop) error

// A mailbox is how the other goroutines reach the loop.
type mailbox struct {
	inputs queue // add to what must be written, and wait while too much is
	calls  queue // never wait
}

type queue struct {
	events chan event
	life   context.Context // the loop's
}

func newMailbox(life context.Context, members int) mailbox {
	return mailbox{inputs: queue{make(chan event, members), life}, calls: queue{make(chan event, openAtOnce), life}}
}

func (q queue) post(ctx context.Context, e event) error {
	select {
	case q.events <- e:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-q.life.Done():
		return context.Cause(q.life)
	}
}

// ask waits for query to have run. After an error it may yet run, so the caller must
// not look at anything that it sets.
func (q queue) ask(ctx context.Context, query func(*loop)) error {
	answered := make(chan struct{})
	err := q.post(ctx, func(l *loop) error {
		query(l)
		close(answered)
		return nil
	})
	if err != nil {
		return err
	}
	return q.await(ctx, answered)
}

// await waits for the loop or its writer to close c.
func (q queue) await(ctx context.Context, c <-chan struct{}) error { return task.Await(ctx, q.life, c) }
