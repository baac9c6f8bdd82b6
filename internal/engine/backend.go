package engine

import (
	"context"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// backend implements [streams.Backend] for an engine. Its methods run on the goroutines of the streams.
type backend struct {
	store     *store.Epoch
	mail      mailbox
	faults    epochFaults
	fail      func(error)
	committed []atomic.Uint64                   // by sender, the last committed slot; written by the runner
	outcome   atomic.Pointer[agreement.Outcome] // set by the runner when the epoch has finished

	// chunkDone has one channel for each member. The runner closes the channel when it has finished with that
	// member's latest chunk. Only the goroutine that follows a member's log uses that member's element.
	chunkDone []<-chan struct{}
}

func newBackend(cfg Config, mail mailbox, faults epochFaults) *backend {
	return &backend{
		store: cfg.Store, mail: mail, faults: faults, fail: cfg.Fail,
		committed: make([]atomic.Uint64, len(faults)), chunkDone: make([]<-chan struct{}, len(faults)),
	}
}

func (b *backend) LogBounds() (floor, end uint64, grown <-chan struct{}) { return b.store.LogBounds() }
func (b *backend) LogEntries(after uint64) ([]streams.Entry, error)      { return b.store.LogEntries(after) }
func (b *backend) LogHash(position uint64) (streams.Hash, error)         { return b.store.LogHash(position) }
func (b *backend) Ciphertext(s protocol.Slot) (keys.Ciphertext, error)   { return b.store.Ciphertext(s) }
func (b *backend) Committed(sender int) uint64                           { return b.committed[sender].Load() }
func (b *backend) Blame(member int, fault protocol.Fault)                { b.faults.record(member, fault) }
func (b *backend) Halt(err error)                                        { b.fail(err) }

// Receive passes a chunk of a member's log to the runner. After a small chunk it returns at once, so that the
// stream can read the next chunk while the runner works. The next call waits until the runner has finished with
// the previous chunk, so a stream never reads more than one chunk in advance.
func (b *backend) Receive(ctx context.Context, member int, chunk streams.Chunk) error {
	if b.faults[member].needsPause.Swap(false) {
		if err := task.Sleep(ctx, faultPause); err != nil {
			return err
		}
	}
	if b.outcome.Load() != nil {
		if err := task.Sleep(ctx, finishedPause); err != nil {
			return err
		}
	}
	if before := b.chunkDone[member]; before != nil {
		if err := b.mail.inputs.await(ctx, before); err != nil {
			return err
		}
	}
	large, done := contentBytes(chunk) > largeChunk, make(chan struct{})
	if err := b.mail.inputs.post(ctx, message{event: core.Chunk{Member: member, Chunk: chunk}, done: done}); err != nil {
		return err
	}
	b.chunkDone[member] = done
	if large {
		return b.mail.inputs.await(ctx, done)
	}
	return nil
}

func contentBytes(chunk streams.Chunk) (size int) {
	for i := range chunk.Frames {
		size += len(chunk.Frames[i].Statements)
		if c := chunk.Frames[i].Ciphertext; c != nil {
			size += len(c.Data)
		}
	}
	return size
}

// Resume asks the runner for our position in a member's log. The request goes through the same queue as the
// chunks, so the runner has seen every earlier chunk before it answers.
func (b *backend) Resume(ctx context.Context, member int) (streams.Cursor, error) {
	var cursor streams.Cursor
	if err := b.mail.inputs.postAndWait(ctx, message{event: core.Resume{Member: member}, cursor: &cursor}); err != nil {
		return streams.Cursor{}, err
	}
	return cursor, nil
}

// Readies returns the digests of our READYs for the queried slots. It waits until those READYs are on disk.
func (b *backend) Readies(ctx context.Context, queries []streams.Query) ([]protocol.Digest, error) {
	query := &core.ReadyQuery{Queries: queries}
	if err := b.mail.calls.postAndWait(ctx, message{event: query}); err != nil {
		return nil, err
	}
	return query.Readies(b.store)
}
