package engine

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// ErrTooLarge means that a message or a batch is over its limit.
var ErrTooLarge = errors.New("too large")

// A WriteError means that the write which held a message has failed. The message may or may not have reached
// the disk.
type WriteError struct{ Cause error }

func (e *WriteError) Error() string { return e.Cause.Error() }

// A request is a call that waits in the outbox, together with the means to report its result. For Publish,
// the messages stay in the blocked caller's memory. For PublishAsync, they are copies.
type request struct {
	core.Call

	asyncOutbox *Outbox // for PublishAsync, the outbox that accounts for the copies; otherwise nil
	memory      int     // how much memory that outbox has counted for this request

	finished chan struct{}
	err      error // set before finished is closed
}

func loadOf(payload []byte) (core.Load, error) {
	if len(payload) > batch.MaxBytes {
		return core.Load{}, fmt.Errorf("%w: a message of %d bytes is over the limit of 4 MiB (%d bytes)", ErrTooLarge, len(payload), batch.MaxBytes)
	}
	return core.Load{Messages: 1, Bytes: len(payload), Encoded: batch.Size(payload)}, nil
}

func newRequest(topic string, payloads [][]byte) (*request, error) {
	if len(payloads) == 0 {
		return nil, errors.New("a batch needs at least one message")
	}
	if len(payloads) > batch.MaxMessages {
		return nil, fmt.Errorf("%w: a batch of %d messages is over the limit of %d", ErrTooLarge, len(payloads), batch.MaxMessages)
	}
	r := &request{Call: core.Call{Payloads: payloads, Runs: batch.Runs{{Topic: topic, Messages: len(payloads)}}}, finished: make(chan struct{})}
	for _, payload := range payloads {
		more, err := loadOf(payload)
		if err != nil {
			return nil, err
		}
		if r.Load = r.Plus(more); r.Bytes > batch.MaxBytes {
			return nil, fmt.Errorf("%w: the messages of a batch together are over the limit of 4 MiB (%d bytes)", ErrTooLarge, batch.MaxBytes)
		}
	}
	r.Bytes += len(topic)
	return r, nil
}

// finish reports the request's result. It is called when the write that holds the request's messages has ended.
func (r *request) finish(err error) {
	if r.err = err; r.asyncOutbox != nil {
		r.asyncOutbox.release(r)
	}
	close(r.finished)
}

// result returns the first seq or the error of a finished request. If the request has not finished, it returns
// the error that is passed as "unfinished".
func (r *request) result(unfinished error) (first uint64, err error) {
	select {
	case <-r.finished:
		if r.err != nil {
			return 0, r.err
		}
		return r.First, nil
	default:
		return 0, unfinished
	}
}
