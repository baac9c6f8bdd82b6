package api

import (
	"encoding/json"
	"fmt"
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

	// A message whose payload may not fit the buffer is appended in steps instead: beginPieces,
	// then what that returns until the payload is used up, and then endPieces.
	beginPieces func(dst []byte, m node.Message, size int, isText func() bool) ([]byte, pieceEncoder)
	endPieces   func(dst []byte, m node.Message) []byte

	// left, unless nil, appends the news that this member has left the group.
	left func(dst []byte, err error) []byte
	// checkpoint, unless nil, appends what a reader needs to resume from a place.
	checkpoint func(dst []byte, p node.Place) []byte
	// keepAlive is written to a silent stream. If it is empty, the last checkpoint is repeated.
	keepAlive string
	// end follows the last message of a complete stream.
	end string
	// hidesCursor spares proxies a header that can outgrow their buffers.
	hidesCursor bool
}

// A pieceEncoder appends the start of rest in about room bytes, and returns how much of rest that was.
type pieceEncoder func(dst, rest []byte, room int) (_ []byte, used int)

// maxExpansion is the most bytes that any form needs for one of a payload, as in \u0000.
const maxExpansion = 6

func binaryForm(message func([]byte, node.Message) []byte, head func([]byte, node.Message, int) []byte) streamForm {
	return streamForm{
		contentType: "application/octet-stream", hidesCursor: true, message: message,
		beginPieces: func(dst []byte, m node.Message, size int, _ func() bool) ([]byte, pieceEncoder) {
			return head(dst, m, size), appendRawPiece
		},
		endPieces: func(dst []byte, _ node.Message) []byte { return dst },
	}
}

func plainRecordForm() streamForm {
	e := new(recordEncoder)
	return binaryForm(e.Append, e.appendHead)
}

func recordForm() streamForm {
	e := new(fullRecordEncoder)
	form := binaryForm(e.Append, e.appendHead)
	form.checkpoint, form.left, form.keepAlive, form.end = e.appendCheckpoint, appendLeftRecord, keepAliveRecord, endRecord
	return form
}

func jsonForm(lines *JSONEncoder, checkpoints bool) streamForm {
	form := streamForm{contentType: "application/x-ndjson", message: lines.Append, beginPieces: lines.beginPieces, endPieces: lines.endPieces}
	if checkpoints {
		form.checkpoint = lines.AppendCheckpoint
	}
	return form
}

// An eventEncoder writes server-sent events, each with the cursor after it as its ID.
type eventEncoder struct {
	lines *JSONEncoder
	self  peer.ID
	// named gives a name and data to the events that are no messages. Some clients drop an event
	// without data, and its ID too. Others take all data for a message, so they have to ask for it.
	named bool

	group  string // empty unless cursors name it
	cursor cursorText
	begun  bool
}

func eventForm(lines *JSONEncoder, self peer.ID, named bool) streamForm {
	e := &eventEncoder{lines: lines, self: self, named: named}
	return streamForm{
		contentType: eventStreamType, keepAlive: ":\n\n", checkpoint: e.appendCheckpoint, left: e.appendLeft,
		message: func(dst []byte, m node.Message) []byte { return append(lines.Append(e.appendHead(dst, m), m), '\n') },
		beginPieces: func(dst []byte, m node.Message, size int, isText func() bool) ([]byte, pieceEncoder) {
			return lines.beginPieces(e.appendHead(dst, m), m, size, isText)
		},
		endPieces: func(dst []byte, m node.Message) []byte { return append(lines.endPieces(dst, m), '\n') },
	}
}

func (e *eventEncoder) appendID(dst []byte) []byte {
	switch dst = append(dst, "id: "...); {
	case e.group != "":
		dst = append(append(dst, e.group...), '/')
	case len(e.cursor) == 0:
		// An empty ID would have the browser start afresh, and with from=new leave a gap.
		dst = append(dst, e.self.String()+":0"...)
	}
	return append(e.cursor.appendTo(dst), '\n')
}

func (e *eventEncoder) appendHead(dst []byte, m node.Message) []byte {
	e.cursor.advance(m.Sender, m.Seq)
	return append(e.appendID(dst), "data: "...)
}

// appendCheckpoint is called before the first message.
func (e *eventEncoder) appendCheckpoint(dst []byte, p node.Place) []byte {
	if moved := e.cursor.cover(p.Cursor); e.begun && !moved {
		return dst
	}
	if e.begun = true; e.lines.GroupCursors {
		e.group = p.Group
	}
	if !e.named {
		return append(e.appendID(dst), '\n')
	}
	dst = append(e.appendID(append(dst, "event: checkpoint\n"...)), "data: "...)
	return append(e.lines.AppendCheckpoint(dst, p), '\n')
}

func (e *eventEncoder) appendLeft(dst []byte, err error) []byte {
	if !e.named {
		return append(dst, ": "+err.Error()+"\n\n"...)
	}
	f, _ := newFailure(err)
	data, _ := json.Marshal(f) // strings always encode
	return fmt.Appendf(dst, "event: left\ndata: %s\n\n", data)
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
