// Package task has small helpers for starting goroutines, waking them and waiting for them.
package task

import (
	"context"
	"sync"
	"time"
)

// A Group is a set of goroutines that are stopped and waited for together.
type Group struct {
	ctx  context.Context
	stop context.CancelCauseFunc

	mu      sync.Mutex // ensures that no running.Add comes after Stop
	running sync.WaitGroup
}

// NewGroup returns a group that stops when parent ends, if not before.
func NewGroup(parent context.Context) *Group {
	g := new(Group)
	g.ctx, g.stop = context.WithCancelCause(parent)
	return g
}

// Context returns a context that ends when the group is stopped. Its cause is the one given to Stop.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs work on a new goroutine, unless the group has been stopped.
func (g *Group) Go(work func()) (started bool) {
	if !g.enter() {
		return false
	}
	go func() {
		defer g.running.Done()
		work()
	}()
	return true
}

// Do is like Go, but runs work on the calling goroutine, such as that of a libp2p stream handler.
func (g *Group) Do(work func()) (done bool) {
	if !g.enter() {
		return false
	}
	defer g.running.Done()
	work()
	return true
}

func (g *Group) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.running.Add(1)
	return true
}

// Stop ends the group's context, and reports whether this call was the one that ended it. It does not wait
// for the goroutines.
func (g *Group) Stop(cause error) (first bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	first = g.ctx.Err() == nil
	g.stop(cause)
	return first
}

// Wait blocks until all work has returned. Call Stop first.
func (g *Group) Wait() { g.running.Wait() }

// A Signal wakes one goroutine that receives from it, now or when it next waits. Several calls of Raise
// before that count as one.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise raises the signal. It never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Sleep waits for d, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Await waits for c to be closed. If the context caller ends first, Await returns that context's error. owner
// is the context of the goroutine that would close c. If owner ends first, Await returns owner's cause.
func Await(caller, owner context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-caller.Done():
		return caller.Err()
	case <-owner.Done():
		return context.Cause(owner)
	}
}
