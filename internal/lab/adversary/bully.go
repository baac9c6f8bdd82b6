package adversary

import "context"

// Bully keeps the member's whole window full of batches, each with one message of size bytes. It runs until
// ctx ends or the member stops, and returns that error. It breaks no rule, but does not pace itself, so only
// the receivers can slow it down.
//
// [Score.Tried] counts the batches that got a slot.
func (m *Member) Bully(ctx context.Context, size int) error {
	message := make([]byte, size)
	for ctx.Err() == nil {
		if err := m.Publish(ctx, message); err != nil {
			return err
		}
		m.tried.Add(1)
	}
	return ctx.Err()
}
