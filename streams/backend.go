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
	// A Mark is a note of the length and hash that a log once had. Only the log's owner can make one.
	// Followers keep the latest mark and show it back to the owner, which can then tell whether it has
	// forgotten part of its log.
	Mark = wire.Mark
	// A Cursor is a follower's position in a log, together with the latest mark that the follower was given.
	Cursor = wire.Cursor
	// A Query asks a peer for its READY for a slot, and optionally for the slot's ciphertext.
	Query = wire.Query
)

// A Backend is the node that a mesh works for. Its methods are called from many goroutines. Everything that
// it returns for sending must already be on disk.
type Backend interface {
	// LogBounds returns the part of our log that is kept, which is the frames after
	// position floor up to end, and a channel that is closed when it grows.
	LogBounds() (floor, end uint64, grown <-chan struct{})
	// LogEntries returns some of the frames that follow the given position, which is before the end of our
	// log.
	LogEntries(after uint64) ([]Entry, error)
	// LogHash returns the running hash of our log at a position within LogBounds.
	LogHash(position uint64) (Hash, error)
	// Ciphertext returns the ciphertext that is held for a slot. Its Data is nil if there is none.
	Ciphertext(protocol.Slot) (keys.Ciphertext, error)
	// Readies returns, for each query, the digest of our READY, or zero if we have sent none.
	Readies(context.Context, []Query) ([]protocol.Digest, error)

	// Resume drops any unread frames of a member's last chunk, and returns our position in that member's log.
	Resume(ctx context.Context, member int) (Cursor, error)
	// Receive takes the next chunk of a member's log. It may block, which pauses that log.
	Receive(ctx context.Context, member int, chunk Chunk) error
	// Committed returns a lower bound on how many of a sender's slots are committed.
	Committed(sender int) uint64

	// Blame reports that a member has proved itself faulty.
	Blame(member int, fault protocol.Fault)
	// Halt reports that the node must stop. It must not wait for the mesh to close.
	Halt(error)
}

// A StatementBackend is the part of a node that closes an epoch. The messages of that agreement are called
// statements. Statements travel on their own streams, so that a paused log cannot hold them up. A mesh does not
// look inside them.
type StatementBackend interface {
	// Said returns all our statements so far, and a channel that is closed when there are more. The
	// statements must be on disk and have at most 2048 bytes each. The list may only ever grow at its end.
	Said() (statements [][]byte, grown <-chan struct{})
	// Hear takes a member's next statements. After a stream has broken, the statements start again from the
	// member's first statement. The mark covers these statements, and is never older than the result of
	// HeardMark. Hear may block. It is not called until the mesh has started.
	Hear(ctx context.Context, member int, statements [][]byte, mark Mark) error
	// HeardMark returns the latest mark of a member's statements, or zero.
	HeardMark(member int) Mark
}

// A Chunk is a run of consecutive frames from one log.
type Chunk struct {
	Frames []Incoming
	Mark   Mark // the owner's mark of its log after the last of the frames
}

// Incoming is a received frame that has passed every check that needs no protocol state.
type Incoming struct {
	Entry
	// Ciphertext is the ciphertext of an INIT, whose proof has been verified. It is nil if the slot is
	// already committed.
	Ciphertext *keys.Ciphertext
	// Invalid marks an INIT whose proof failed. Such a frame takes up its position in the log, and has no
	// other effect.
	Invalid bool
}

// An Answer is a peer's reply to one Query.
type Answer struct {
	Slot       protocol.Slot
	Ready      protocol.Digest  // zero if the peer has sent no READY
	Ciphertext *keys.Ciphertext // verified, with the digest asked for; nil if the peer lacks it
}
