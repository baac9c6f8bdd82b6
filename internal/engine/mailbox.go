package engine

import (
	"context"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/streams"
)

// A message is an event for the core, with what the runner needs to answer its sender.
type message struct {
	event core.Event      // nil if only a view is wanted
	done  chan<- struct{} // if set, is closed once the core is done with the event

	requests []*request      // with core.Enqueued or core.Sealed: those that the event accepts
	cursor   *streams.Cursor // with core.Resume: to be filled in
	view     *viewRequest    // to be filled in
}

// A mailbox is how the other goroutines reach the runner.
type mailbox struct {
	inputs queue // add to what must be written, and wait while too much is
	calls  queue // never wait
}

type queue struct {
	messages  chan message
	runnerCtx context.Context // the runner's
}

func newMailbox(runnerCtx context.Context, members int) mailbox {
	return mailbox{inputs: queue{make(chan message, members), runnerCtx}, calls: queue{make(chan message, core.OpenAtOnce), runnerCtx}}
}

func (q queue) post(ctx context.Context, m message) error {
	select {
	case q.messages <- m:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-q.runnerCtx.Done():
		return context.Cause(q.runnerCtx)
	}
}

// postAndWait waits until the core is done with a message. After an error the message may yet be
// handled, so the caller must not look at anything that is filled in.
func (q queue) postAndWait(ctx context.Context, m message) error {
	done := make(chan struct{})
	m.done = done
	if err := q.post(ctx, m); err != nil {
		return err
	}
	return q.await(ctx, done)
}

// await waits for the runner to close c.
func (q queue) await(ctx context.Context, c <-chan struct{}) error {
	return task.Await(ctx, q.runnerCtx, c)
}
