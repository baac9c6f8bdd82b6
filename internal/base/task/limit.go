package task

import "context"

type limitKey struct{}

// A Limit bounds how many pieces of work one caller has under way. Its capacity is that number. The pieces get
// their turns in the order of asking.
type Limit chan struct{}

// WithLimit returns a context that carries l, or no limit if l is nil. A limit travels in a context so that it stays
// out of the public API.
func WithLimit(ctx context.Context, l Limit) context.Context {
	return context.WithValue(ctx, limitKey{}, l)
}

// Turn waits for room in the context's [Limit], if it has one. Call done when the work is over.
func Turn(ctx context.Context) (done func(), err error) {
	l, _ := ctx.Value(limitKey{}).(Limit)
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
