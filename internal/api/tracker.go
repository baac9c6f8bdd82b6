package api

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

// A tracker follows a reader's place through messages and checkpoints. It touches its
// map only when the sender changes.
type tracker struct {
	next   uint64
	cursor node.Cursor
	sender peer.ID // of the last message, whose seq may not be in the cursor yet
	seq    uint64
}

func (t *tracker) pass(m *node.Message) {
	if m.Sender != t.sender {
		t.place()
	}
	t.next, t.sender, t.seq = m.Index+1, m.Sender, m.Seq
}

func (t *tracker) reach(p node.Place) {
	t.next = p.Next
	cursor := t.place().Cursor
	for sender, seq := range p.Cursor {
		cursor[sender] = max(cursor[sender], seq)
	}
}

// place returns a cursor that is never nil, and that later calls change.
func (t *tracker) place() node.Place {
	if t.cursor == nil {
		t.cursor = node.Cursor{}
	}
	if t.seq > t.cursor[t.sender] {
		t.cursor[t.sender] = t.seq
	}
	return node.Place{Next: t.next, Cursor: t.cursor}
}
