package node

import (
	"context"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// backend is the node as its streams see it. Receive and Resume are in intake.go.
type backend struct{ *Node }

func (b backend) LogBounds() (floor, end uint64, grown <-chan struct{}) { return b.store.LogBounds() }
func (b backend) LogEntries(after uint64) ([]streams.Entry, error)      { return b.store.LogEntries(after) }
func (b backend) LogHash(position uint64) (streams.Hash, error)         { return b.store.LogHash(position) }
func (b backend) Ciphertext(s protocol.Slot) (keys.Ciphertext, error)   { return b.store.Ciphertext(s) }
func (b backend) Committed(sender int) uint64                           { return b.loop.committed[sender].Load() }
func (b backend) Blame(member int, fault protocol.Fault)                { b.faults.record(member, fault) }
func (b backend) Halt(err error)                                        { b.halt(err) }

// Readies waits for the disk like any frame does: a READY that a crash could undo
// must not leave by the side door either.
func (b backend) Readies(ctx context.Context, queries []streams.Query) ([]protocol.Digest, error) {
	l := b.loop
	readies, committed := make([]protocol.Digest, len(queries)), make([]bool, len(queries))
	var synced <-chan struct{}
	err := l.ask(ctx, l.calls, func() {
		for i, q := range queries {
			readies[i], _ = l.machine.Readied(q.Slot)
			committed[i] = q.Slot.Number <= l.machine.Progress(q.Slot.Sender).Committed
		}
		synced = l.covering()
	})
	if err == nil && synced != nil {
		err = b.await(ctx, synced)
	}
	if err != nil {
		return nil, err
	}
	for i, q := range queries {
		if committed[i] {
			header, err := b.store.Header(q.Slot)
			if err != nil {
				return nil, err
			}
			readies[i] = header.Digest
		}
	}
	return readies, nil
}
