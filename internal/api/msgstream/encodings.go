// Package msgstream encodes and decodes streams of messages: the answers to GET /v1/messages, and the output
// of "bcrb-node tail --json". The encodings are lines of JSON, server-sent events, and two binary ones.
//
// Besides messages, a stream may carry checkpoints. A checkpoint tells the reader where to resume, even if a
// topic filter has left out the messages just before it. A stream for a verifying reader consists of pages
// instead, each of which has some messages and the signed statement that covers them.
//
// The encoders only append to byte slices. Writing those out is the caller's job.
package msgstream

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// An Encoding is one way to encode a message stream. Its functions keep state, so each stream needs an
// Encoding of its own.
type Encoding struct {
	ContentType string
	Message     func(dst []byte, m node.Message) []byte

	// A message whose payload may not fit in the buffer is appended in pieces instead. Call BeginPieces, then
	// call the PieceEncoder that it returns until the payload is used up, and then call EndPieces.
	BeginPieces func(dst []byte, m node.Message, size int, isText func() bool) ([]byte, PieceEncoder)
	EndPieces   func(dst []byte, m node.Message) []byte

	// Left appends a notice that this member has left the group. It is nil if the encoding has no such
	// notice.
	Left func(dst []byte, err error) []byte
	// Checkpoint appends what a reader needs to resume from p. It is nil if the encoding has no checkpoints.
	Checkpoint func(dst []byte, p node.Place) []byte
	// KeepAlive is written when a stream has been silent for long. If KeepAlive is empty, the last checkpoint
	// is repeated instead.
	KeepAlive string
	// End follows the last message of a complete stream.
	End string
	// HidesCursor leaves out the Bcrb-Cursor header, which can grow too large for a proxy's buffers.
	HidesCursor bool

	// Pages is nil unless the stream consists of pages.
	Pages PageEncoder
}

// A PieceEncoder encodes as much of rest as fits in about room bytes, and appends that to dst. It also
// returns how many bytes of rest it used.
type PieceEncoder func(dst, rest []byte, room int) (_ []byte, used int)

// MaxExpansion is the most bytes that any encoding needs for one byte of payload. JSON needs six, as in
// \u0000.
const MaxExpansion = 6

func binaryEncoding(message func([]byte, node.Message) []byte, head func([]byte, node.Message, int) []byte) Encoding {
	return Encoding{
		ContentType: "application/octet-stream", HidesCursor: true, Message: message,
		BeginPieces: func(dst []byte, m node.Message, size int, _ func() bool) ([]byte, PieceEncoder) {
			return head(dst, m, size), appendRawPiece
		},
		EndPieces: func(dst []byte, _ node.Message) []byte { return dst },
	}
}

// Binary is the binary encoding of the first release. It has no topics, times or checkpoints.
func Binary() Encoding {
	e := new(recordEncoder)
	return binaryEncoding(e.Append, e.appendHead)
}

// Binary2 is the present binary encoding, with topics, times and checkpoints. [Decoder] reads it.
func Binary2() Encoding {
	e := new(fullRecordEncoder)
	encoding := binaryEncoding(e.Append, e.appendHead)
	encoding.Checkpoint, encoding.Left, encoding.KeepAlive, encoding.End = e.appendCheckpoint, appendLeftRecord, keepAliveRecord, endRecord
	return encoding
}

// JSON encodes each message as one line. If checkpoints is true, each checkpoint is a line too.
func JSON(lines *JSONEncoder, checkpoints bool) Encoding {
	encoding := Encoding{ContentType: "application/x-ndjson", Message: lines.Append, BeginPieces: lines.beginPieces, EndPieces: lines.endPieces}
	if checkpoints {
		encoding.Checkpoint = lines.AppendCheckpoint
	}
	return encoding
}

// An eventEncoder writes server-sent events. The ID of each event is the cursor from which to resume after
// it.
type eventEncoder struct {
	lines *JSONEncoder
	self  peer.ID
	// If named is set, the events that are not messages get a name and data. That is optional because clients
	// differ: some drop an event that has no data, and its ID with it, while others take every event with
	// data for a message.
	named bool

	group  string // the group's lasting ID, if cursors are to include it
	cursor cursorText
	begun  bool
}

// EventsType is the content type of [Events].
const EventsType = "text/event-stream"

// Events encodes messages as server-sent events. self is the member that serves the stream.
func Events(lines *JSONEncoder, self peer.ID, named bool) Encoding {
	e := &eventEncoder{lines: lines, self: self, named: named}
	return Encoding{
		ContentType: EventsType, KeepAlive: ":\n\n", Checkpoint: e.appendCheckpoint, Left: e.appendLeft,
		Message: func(dst []byte, m node.Message) []byte { return append(lines.Append(e.appendHead(dst, m), m), '\n') },
		BeginPieces: func(dst []byte, m node.Message, size int, isText func() bool) ([]byte, PieceEncoder) {
			return lines.beginPieces(e.appendHead(dst, m), m, size, isText)
		},
		EndPieces: func(dst []byte, m node.Message) []byte { return append(lines.endPieces(dst, m), '\n') },
	}
}

func (e *eventEncoder) appendID(dst []byte) []byte {
	switch dst = append(dst, "id: "...); {
	case e.group != "":
		dst = append(append(dst, e.group...), '/')
	case len(e.cursor) == 0:
		// With an empty ID, a browser would reconnect as if it had never connected. If its URL has from=new, it
		// would then miss the messages that were delivered meanwhile. So write an empty cursor as "seq 0 of
		// this member", which means the same but is not an empty text.
		dst = append(dst, e.self.String()+":0"...)
	}
	return append(e.cursor.appendTo(dst), '\n')
}

func (e *eventEncoder) appendHead(dst []byte, m node.Message) []byte {
	e.cursor.advance(m.Sender, m.Seq)
	return append(e.appendID(dst), "data: "...)
}

// appendCheckpoint appends an event for p, unless the cursor has not moved. A stream must call it once before
// its first message, because that call sets e.group, which goes into the events' IDs.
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
	f, _ := api.NewFailure(err)
	data, _ := json.Marshal(f) // strings always encode
	return fmt.Appendf(dst, "event: left\ndata: %s\n\n", data)
}

// A cursorText is a cursor that is cheap to format. It gives the same text as [node.Cursor.String], but
// allocates only when it meets a new sender.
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
