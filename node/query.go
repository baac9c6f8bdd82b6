package node

import (
	"errors"

	"github.com/bcrb-net/bcrb/internal/format/topic"
)

// A Query selects messages for [Node.Read]. At most one of From, After and Last says where
// to start. The zero value reads all that is kept, and then ends.
type Query struct {
	// From is this node's index of the first message, or [Live].
	From uint64

	// After, unless nil, selects every message beyond its seqs, in causal order. It may come
	// from another member, even one that is further on. The history before it is not read.
	// If any message beyond it is no longer kept, the error is [ErrPruned]; so an empty
	// cursor asks for the whole history.
	After Cursor

	// Last starts that many selected messages before the end, or as far back as are kept.
	Last uint64

	// Group, unless empty, must be the node's [Status.LastingID], or the error is [ErrOtherGroup].
	// Give it with a saved cursor. Seqs begin anew in a new group, even with the same members, so
	// there the cursor would pass over messages that the reader has never had.
	Group string

	// Origin, unless empty, must be the node's [Node.Origin], or the error is [ErrOtherOrigin].
	// Give it with a saved index.
	Origin string

	// Topics, unless empty, selects the messages on any of these. A final * matches any
	// rest, and "" matches the messages that were given no topic.
	Topics []string

	// Follow goes on with each new message. Otherwise the sequence ends, with no error,
	// after the last that was delivered when the loop began. At a member that has left the
	// group, a follower gets all that the node delivered, and then [ErrLeft]: in the node's own
	// process once the member is released, and through the API at once.
	Follow bool

	// Checkpoint, if set, is called between messages with the reader's place: before the
	// first, whenever it has caught up, and every so often on the way. An error ends the
	// sequence. The place also covers what the query has passed over, so when not all is
	// selected, take its cursor, and advance that with each message.
	Checkpoint func(Place) error
}

// A Place is how far a reader has come. Reading on from it, with the same topics, gives
// no gap or repeat.
type Place struct {
	// Next is the index to read from at this node. A reader that began with [Query.After]
	// may have had later messages elsewhere, and must keep to the cursor.
	Next uint64
	// Cursor is where to read on at any member, and the caller's to keep and advance. It
	// cannot cover what is not delivered yet, so it falls short of a [Query.From] that is
	// past the end.
	Cursor Cursor

	// Group is what to save with Cursor, and Origin what to save with Next. See [Query.Group]
	// and [Query.Origin].
	Group, Origin string

	// Pruned is not zero if the query reached back to messages that this node no longer keeps, or
	// as a newcomer could not copy. It counts them, whatever their topics. That can happen to a
	// read from index 0, and to one that finds fewer than [Query.Last] messages. Any other start
	// fails with [ErrPruned] instead.
	Pruned uint64
}

// Validate says what is wrong with the query, whatever the node.
func (q Query) Validate() error {
	if q.From != 0 && q.After != nil || q.Last != 0 && (q.From != 0 || q.After != nil) {
		return errors.New("a reader has one start; give only one of from, after and last")
	}
	return topic.Filter(q.Topics).Check()
}
