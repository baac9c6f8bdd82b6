package api

import (
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

// A streamForm is one encoding of a message stream. It serves one stream.
type streamForm struct {
	contentType string
	message     func(dst []byte, m node.Message) []byte

	// checkpoint, unless nil, appends what a reader needs to resume from a place.
	checkpoint func(dst []byte, p node.Place) []byte
	// keepAlive is written to a silent stream. If it is empty, the last checkpoint is repeated.
	keepAlive string
	// end follows the last message of a complete stream.
	end string
	// hidesCursor spares proxies a header that can outgrow their buffers.
	hidesCursor bool
}

func plainRecordForm() streamForm {
	return streamForm{contentType: "application/octet-stream", message: new(recordEncoder).Append, hidesCursor: true}
}

func recordForm() streamForm {
	e, form := new(fullRecordEncoder), plainRecordForm()
	form.message, form.checkpoint, form.keepAlive, form.end = e.Append, e.appendCheckpoint, keepAliveRecord, endRecord
	return form
}

func jsonForm(lines *JSONEncoder, checkpoints bool) streamForm {
	form := streamForm{contentType: "application/x-ndjson", message: lines.Append}
	if checkpoints {
		form.checkpoint = lines.AppendCheckpoint
	}
	return form
}

// eventForm writes server-sent events, each with the cursor after it as its ID.
func eventForm(lines *JSONEncoder, self peer.ID) streamForm {
	var cursor cursorText
	begun := false
	appendID := func(dst []byte) []byte {
		dst = append(dst, "id: "...)
		if len(cursor) == 0 {
			// An empty ID would have the browser start afresh, and with from=new leave a gap.
			return append(dst, self.String()+":0\n"...)
		}
		return append(cursor.appendTo(dst), '\n')
	}
	return streamForm{
		contentType: eventStreamType,
		keepAlive:   ":\n\n",
		message: func(dst []byte, m node.Message) []byte {
			cursor.advance(m.Sender, m.Seq)
			return append(lines.Append(append(appendID(dst), "data: "...), m), '\n')
		},
		checkpoint: func(dst []byte, p node.Place) []byte {
			if moved := cursor.cover(p.Cursor); begun && !moved {
				return dst
			}
			begun = true
			return append(appendID(dst), '\n')
		},
	}
}

// A cursorText writes what [node.Cursor.String] does, and allocates only for a new sender.
type cursorText []cursorEntry // in the order of the peer IDs

type cursorEntry struct {
	sender peer.ID
	prefix string
	seq    uint64
}

func (c *cursorText) advance(sender peer.ID, seq uint64) (moved bool) {
	i, found := slices.BinarySearchFunc(*c, sender, func(e cursorEntry, id peer.ID) int {
		return strings.Compare(string(e.sender), string(id))
	})
	switch {
	case seq == 0, found && seq <= (*c)[i].seq:
		return false
	case !found:
		*c = slices.Insert(*c, i, cursorEntry{sender: sender, prefix: sender.String() + ":"})
	}
	(*c)[i].seq = seq
	return true
}

func (c *cursorText) cover(other node.Cursor) (moved bool) {
	for sender, seq := range other {
		moved = c.advance(sender, seq) || moved
	}
	return moved
}

func (c *cursorText) appendTo(dst []byte) []byte {
	for i, e := range *c {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = strconv.AppendUint(append(dst, e.prefix...), e.seq, 10)
	}
	return dst
}
