package task

import "context"

type limitKey struct{}

// A Limit bounds how many pieces of work are under way at once. Its capacity is that number. A piece of work
// takes a turn before it begins, and the turns are given in the order of asking.
type Limit chan struct{}

// WithLimit returns a context that carries l, or no limit if l is nil. A limit travels in a context so that it stays
// out of the public API.
func WithLimit(ctx context.Context, l Limit) context.Context {
	return context.WithValue(ctx, limitKey{}, l)
}

// Turn waits for room in the context's [Limit], if it has one. Call done when the work is over.
func Turn(ctx context.Context) (done func(), err error) {
	l, _ := ctx.Value(limitKey{}).(Limit)
	return l.Turn(ctx)
}

// TryTurn is like [Turn], but reports false instead of waiting.
func TryTurn(ctx context.Context) (done func(), ok bool) {
	l, _ := ctx.Value(limitKey{}).(Limit)
	if l == nil {
		return func() {}, true
	}
	select {
	case l <- struct{}{}:
		return func() { <-l }, true
	default:
		return nil, false
	}
}

// Turn waits for room in l. A nil Limit always has room. Call done when the work is over.
func (l Limit) Turn(ctx context.Context) (done func(), err error) {
	if l == nil {
		return func() {}, nil
	}
	select {
	case l <- struct{}{}:
		return func() { <-l }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
