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

	// Topics, unless empty, selects the messages on any of these. A final * matches any
	// rest, and "" matches the messages that were given no topic.
	Topics []string

	// Follow goes on with each new message. Otherwise the sequence ends, with no error,
	// after the last that was delivered when the loop began.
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
}

// Validate says what is wrong with the query, whatever the node.
func (q Query) Validate() error {
	if q.From != 0 && q.After != nil || q.Last != 0 && (q.From != 0 || q.After != nil) {
		return errors.New("a reader has one start; give only one of from, after and last")
	}
	return topic.Filter(q.Topics).Check()
}
