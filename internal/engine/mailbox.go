package engine

import (
	"context"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/streams"
)

// A message carries an event to the runner, with the fields that the runner needs to reply to the goroutine
// that posted it.
type message struct {
	event core.Event      // nil if only a view is wanted
	done  chan<- struct{} // if set, closed once the core has finished with the event

	requests []*request      // with core.Enqueued or core.Sealed: the requests that it accepts
	cursor   *streams.Cursor // with core.Resume: the runner fills it in
	view     *viewRequest    // if set, the runner fills it in
}

// A mailbox is how the other goroutines reach the runner.
type mailbox struct {
	inputs queue // events that add to the next write; the runner takes none while that write is too large
	calls  queue // events that the runner always takes
}

type queue struct {
	messages  chan message
	runnerCtx context.Context // ends when the runner stops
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

// postAndWait posts a message and waits until the core has finished with it. After an error the runner may
// still handle the message later, so the caller must not read any field that the runner fills in.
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
