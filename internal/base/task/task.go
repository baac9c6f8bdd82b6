// Package task has the few tools with which goroutines here are started, woken and
// waited for.
package task

import (
	"context"
	"sync"
	"time"
)

// A Group is some goroutines that end together.
type Group struct {
	ctx  context.Context
	stop context.CancelCauseFunc

	mu      sync.Mutex // orders every Add before Wait
	running sync.WaitGroup
}

// NewGroup returns a group that stops when parent ends, if not before.
func NewGroup(parent context.Context) *Group {
	g := new(Group)
	g.ctx, g.stop = context.WithCancelCause(parent)
	return g
}

// Context ends when the group is stopped, with the cause given.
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

// Do is like Go, but runs work on the caller's goroutine, such as one of libp2p's.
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

// Stop ends the context, and reports whether this call did. It does not wait.
func (g *Group) Stop(cause error) (first bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	first = g.ctx.Err() == nil
	g.stop(cause)
	return first
}

// Wait returns once all work has. It must follow Stop.
func (g *Group) Wait() { g.running.Wait() }

// A Signal wakes one goroutine, now or when it next waits. Several raised meanwhile
// count as one.
type Signal chan struct{}

// NewSignal returns one that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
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

// Await waits for c to be closed, unless the caller gives up or what would close it
// has stopped. In that case it returns why.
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
