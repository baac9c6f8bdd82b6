package streams

import (
	"context"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

type (
	// A Hash is the running hash of a log.
	Hash = wire.Hash
	// An Entry is a frame with the running hash of its log just after it.
	Entry = wire.Entry
	// A Mark is an owner's note to itself that its log once had some length and hash.
	Mark = wire.Mark
	// A Cursor is a follower's place in a log, with the latest mark it was given.
	Cursor = wire.Cursor
	// A Query asks for a peer's READY in a slot, and perhaps for the ciphertext.
	Query = wire.Query
)

// A Backend is the node behind a mesh. It is called from many goroutines, and all
// that it gives out must be on disk already.
type Backend interface {
	// LogBounds returns the part of our log that is kept, which is the frames after
	// position floor up to end, and a channel that is closed when it grows.
	LogBounds() (floor, end uint64, grown <-chan struct{})
	// LogEntries returns some of the frames that follow a position before the end.
	LogEntries(after uint64) ([]Entry, error)
	// LogHash returns the running hash at a position within the bounds.
	LogHash(position uint64) (Hash, error)
	// Ciphertext returns what is held for a slot. Its Data is nil if that is nothing.
	Ciphertext(protocol.Slot) (keys.Ciphertext, error)
	// Readies returns the digest of our READY, or zero, for each query.
	Readies(context.Context, []Query) ([]protocol.Digest, error)

	// Resume drops what is left of a member's last chunk, and returns our place in
	// its log.
	Resume(ctx context.Context, member int) (Cursor, error)
	// Receive takes the next chunk of a member's log. It blocks to pause that log.
	Receive(ctx context.Context, member int, chunk Chunk) error
	// Committed returns a lower bound on how many of a sender's slots are committed.
	Committed(sender int) uint64

	// Blame reports that a member has proved itself faulty.
	Blame(member int, fault protocol.Fault)
	// Halt reports that the node must not go on. It does not wait for the mesh.
	Halt(error)
}

// A StatementBackend is the part of a node that closes an epoch. Its statements travel
// apart from the logs, so that no window pauses them. A mesh does not look inside them.
type StatementBackend interface {
	// Said returns all our statements so far, and a channel that is closed when there
	// are more. They must be on disk, have at most 2048 bytes each, and only ever be
	// appended to.
	Said() (statements [][]byte, grown <-chan struct{})
	// Hear takes a member's next statements, which begin again with its first whenever
	// a stream has broken. The mark covers them, and is never older than HeardMark.
	// Hear may block, and is not called until the mesh has started.
	Hear(ctx context.Context, member int, statements [][]byte, mark Mark) error
	// HeardMark returns the latest mark of a member's statements, or zero.
	HeardMark(member int) Mark
}

// A Chunk is a run of frames from one log.
type Chunk struct {
	Frames []Incoming
	Mark   Mark // covers them all
}

// Incoming is a frame that has been checked as far as it can be on its own.
type Incoming struct {
	Entry
	// Ciphertext is an INIT's, with its proof verified. It is left out if the slot is
	// already committed.
	Ciphertext *keys.Ciphertext
	// Invalid marks an INIT whose proof failed. It only takes up its position.
	Invalid bool
}

// An Answer is a peer's reply to one Query.
type Answer struct {
	Slot       protocol.Slot
	Ready      protocol.Digest  // zero if it has sent none
	Ciphertext *keys.Ciphertext // verified, with the digest asked for; nil if it has none
}
