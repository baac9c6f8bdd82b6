package msgstream

import (
	"fmt"
	"maps"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

// A Tracker follows a reader's place through messages and checkpoints. It touches its
// map only when the sender changes.
type Tracker struct {
	Next   uint64 // the index to read on from
	cursor node.Cursor
	sender peer.ID // of the last message, whose seq may not be in the cursor yet
	seq    uint64
}

// NewTracker begins after the cursor, which it does not change.
func NewTracker(after node.Cursor) Tracker { return Tracker{cursor: maps.Clone(after)} }

// AddMessage moves past a message.
func (t *Tracker) AddMessage(m *node.Message) {
	if m.Sender != t.sender {
		t.Place()
	}
	t.Next, t.sender, t.seq = m.Index+1, m.Sender, m.Seq
}

// AddCheckpoint moves on to a checkpoint.
func (t *Tracker) AddCheckpoint(p node.Place) {
	t.Next = p.Next
	cursor := t.Place().Cursor
	for sender, seq := range p.Cursor {
		cursor[sender] = max(cursor[sender], seq)
	}
}

// Place returns a cursor that is never nil, and that later calls change.
func (t *Tracker) Place() node.Place {
	if t.cursor == nil {
		t.cursor = node.Cursor{}
	}
	if t.seq > t.cursor[t.sender] {
		t.cursor[t.sender] = t.seq
	}
	return node.Place{Next: t.Next, Cursor: t.cursor}
}

// PastTheEnd warns of an index that is neither in a history ending at last nor
// the next to come, and returns nothing for any other.
func PastTheEnd(from, last uint64) string {
	switch {
	case from <= last+1:
		return ""
	case last == 0:
		return fmt.Sprintf("index %d is past the end of this node's history, which is empty", from)
	}
	return fmt.Sprintf("index %d is past the end of this node's history, whose last index is %d", from, last)
}
