package msgstream

import (
	"fmt"
	"maps"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

// A Tracker keeps a reader's position up to date as messages and checkpoints go by. For speed, it updates its
// cursor's map only when the sender changes.
type Tracker struct {
	Next   uint64 // the index to read on from
	cursor node.Cursor
	sender peer.ID // the last message's sender, whose seq may not be in cursor yet
	seq    uint64
}

// NewTracker returns a Tracker that starts from a copy of the cursor after.
func NewTracker(after node.Cursor) Tracker { return Tracker{cursor: maps.Clone(after)} }

// AddMessage moves the position past m.
func (t *Tracker) AddMessage(m *node.Message) {
	if m.Sender != t.sender {
		t.Place()
	}
	t.Next, t.sender, t.seq = m.Index+1, m.Sender, m.Seq
}

// AddCheckpoint moves the position to the checkpoint p.
func (t *Tracker) AddCheckpoint(p node.Place) {
	t.Next = p.Next
	cursor := t.Place().Cursor
	for sender, seq := range p.Cursor {
		cursor[sender] = max(cursor[sender], seq)
	}
}

// Place returns the present position. Its cursor is never nil. The cursor is the Tracker's own map, so later
// calls change it.
func (t *Tracker) Place() node.Place {
	if t.cursor == nil {
		t.cursor = node.Cursor{}
	}
	if t.seq > t.cursor[t.sender] {
		t.cursor[t.sender] = t.seq
	}
	return node.Place{Next: t.Next, Cursor: t.cursor}
}

// PastTheEnd returns a warning if the index from lies beyond the next message to be delivered, in a history
// whose last index is last. Otherwise it returns "".
func PastTheEnd(from, last uint64) string {
	switch {
	case from <= last+1:
		return ""
	case last == 0:
		return fmt.Sprintf("index %d is past the end of this node's history, which is empty", from)
	}
	return fmt.Sprintf("index %d is past the end of this node's history, whose last index is %d", from, last)
}
