package engine

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

// ErrTooLarge means that a message or a batch is over its limit.
var ErrTooLarge = errors.New("too large")

// A WriteError is the failure of the write that held a message, which may or may not
// have reached the disk.
type WriteError struct{ Cause error }

func (e *WriteError) Error() string { return e.Cause.Error() }

// A request is a run of messages that go into one batch: either one call's, which stay
// in the caller's memory until sealed, or copies of some that were handed over.
type request struct {
	payloads [][]byte
	copies   []byte // encoded as in a batch
	runs     batch.Runs
	keyed    *store.Keyed // set if the request has an idempotency key
	load

	wake task.Signal // for the caller, if there is one
	// turn, if set, is closed when the pacer would let the caller's next batch go.
	turn   chan struct{}
	kept   *Outbox // that counts the copies, if there are any
	memory int     // that it counts
	// finished is closed after done is set, for copies, which many may wait for.
	finished chan struct{}
	done     atomic.Bool // set after the two below
	first    uint64
	err      error
}

// A load measures some messages against the limits of a batch. Their topics count among
// the bytes, which keeps the header of a batch of many requests small.
type load struct{ count, bytes, encoded int }

func (l load) plus(other load) load {
	return load{l.count + other.count, l.bytes + other.bytes, l.encoded + other.encoded}
}

func (l load) minus(other load) load {
	return load{l.count - other.count, l.bytes - other.bytes, l.encoded - other.encoded}
}

func loadOf(payload []byte) (load, error) {
	if len(payload) > batch.MaxBytes {
		return load{}, fmt.Errorf("%w: a message of %d bytes is over the limit of 4 MiB (%d bytes)", ErrTooLarge, len(payload), batch.MaxBytes)
	}
	return load{1, len(payload), batch.Size(payload)}, nil
}

func newRequest(topic string, payloads [][]byte) (*request, error) {
	if len(payloads) == 0 {
		return nil, errors.New("a batch needs at least one message")
	}
	if len(payloads) > batch.MaxMessages {
		return nil, fmt.Errorf("%w: a batch of %d messages is over the limit of %d", ErrTooLarge, len(payloads), batch.MaxMessages)
	}
	r := &request{payloads: payloads, runs: batch.Runs{{Topic: topic, Messages: len(payloads)}}, wake: task.NewSignal()}
	for _, payload := range payloads {
		more, err := loadOf(payload)
		if err != nil {
			return nil, err
		}
		if r.load = r.plus(more); r.bytes > batch.MaxBytes {
			return nil, fmt.Errorf("%w: the messages of a batch together are over the limit of 4 MiB (%d bytes)", ErrTooLarge, batch.MaxBytes)
		}
	}
	r.bytes += len(topic)
	return r, nil
}

func (r *request) appendTo(plaintext []byte) []byte {
	for _, payload := range r.payloads {
		plaintext = batch.Append(plaintext, payload)
	}
	return append(plaintext, r.copies...)
}

// awaitTurn cannot fail, for the messages are sent.
func (r *request) awaitTurn(ctx context.Context) {
	if r.turn != nil {
		select {
		case <-r.turn:
		case <-ctx.Done():
		}
	}
}

func (r *request) finish(first uint64, err error) {
	r.first, r.err = first, err
	r.done.Store(true)
	if r.kept == nil {
		r.wake.Raise()
		return
	}
	r.kept.release(r)
	close(r.finished)
}
