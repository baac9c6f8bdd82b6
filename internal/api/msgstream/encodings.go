// Package msgstream has the encodings of a stream of messages, as GET /v1/messages answers and
// "bcrb-node tail --json" prints them. It does no I/O of its own.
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

// A Encoding is one encoding of a message stream. It serves one stream.
type Encoding struct {
	ContentType string
	Message     func(dst []byte, m node.Message) []byte

	// A message whose payload may not fit the buffer is appended in steps instead: BeginPieces,
	// then what that returns until the payload is used up, and then EndPieces.
	BeginPieces func(dst []byte, m node.Message, size int, isText func() bool) ([]byte, PieceEncoder)
	EndPieces   func(dst []byte, m node.Message) []byte

	// Left, unless nil, appends the news that this member has left the group.
	Left func(dst []byte, err error) []byte
	// Checkpoint, unless nil, appends what a reader needs to resume from a place.
	Checkpoint func(dst []byte, p node.Place) []byte
	// KeepAlive is written to a silent stream. If it is empty, the last checkpoint is repeated.
	KeepAlive string
	// End follows the last message of a complete stream.
	End string
	// HidesCursor spares proxies a header that can outgrow their buffers.
	HidesCursor bool
}

// A PieceEncoder appends the start of rest in about room bytes, and returns how much of rest that was.
type PieceEncoder func(dst, rest []byte, room int) (_ []byte, used int)

// MaxExpansion is the most bytes that any form needs for one of a payload, as in \u0000.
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

// Binary is the first release's form, which has only senders and messages.
func Binary() Encoding {
	e := new(recordEncoder)
	return binaryEncoding(e.Append, e.appendHead)
}

// Binary2 is the form that [Decoder] is meant for.
func Binary2() Encoding {
	e := new(fullRecordEncoder)
	encoding := binaryEncoding(e.Append, e.appendHead)
	encoding.Checkpoint, encoding.Left, encoding.KeepAlive, encoding.End = e.appendCheckpoint, appendLeftRecord, keepAliveRecord, endRecord
	return encoding
}

// JSON has a line for each message, and perhaps for each checkpoint.
func JSON(lines *JSONEncoder, checkpoints bool) Encoding {
	encoding := Encoding{ContentType: "application/x-ndjson", Message: lines.Append, BeginPieces: lines.beginPieces, EndPieces: lines.endPieces}
	if checkpoints {
		encoding.Checkpoint = lines.AppendCheckpoint
	}
	return encoding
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

// EventsType is the content type of [Events].
const EventsType = "text/event-stream"

// Events is server-sent events, for a stream from the member self.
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
	f, _ := api.NewFailure(err)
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
