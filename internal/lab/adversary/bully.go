package adversary

import "context"

// Bully keeps the member's whole window full of batches that each hold one message of
// size bytes, until ctx ends or the member stops, and returns why. It breaks no rule and
// has no pacer, so only the receivers can restrain it.
//
// Tried counts the batches that got a slot.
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
