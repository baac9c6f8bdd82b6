package msgstream

import (
	"encoding/base64"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// A JSONEncoder writes messages as lines of JSON, and allocates only when it meets a new sender. It caches
// the senders' names, so use it for one group only. The zero value is ready for use.
type JSONEncoder struct {
	// Base64 puts every payload in the field "bytes", even a payload that is valid text.
	Base64 bool
	// GroupCursors puts the group's lasting ID in each checkpoint's cursor, and adds the field "origin".
	GroupCursors bool

	senders map[peer.ID][]byte // for each sender, the encoded fields between index and seq
	cursor  cursorText

	// All messages of a batch have the same time, so the last time is cached with its encoded field.
	time      time.Time
	timeField []byte
}

// Append appends m's line, with its newline.
func (e *JSONEncoder) Append(dst []byte, m node.Message) []byte {
	return e.appendTail(e.appendPayload(e.appendHead(dst, m), m.Data), m)
}

// appendHead appends what comes before the payload's field.
func (e *JSONEncoder) appendHead(dst []byte, m node.Message) []byte {
	dst = append(dst, `{"index":`...)
	dst = strconv.AppendUint(dst, m.Index, 10)
	dst = append(dst, e.senderFields(m)...)
	return strconv.AppendUint(dst, m.Seq, 10)
}

// appendTail appends what comes after the payload's field.
func (e *JSONEncoder) appendTail(dst []byte, m node.Message) []byte {
	dst = append(dst, `,"topic":"`...)
	dst = append(append(dst, m.Topic...), '"') // no character of a topic needs escaping
	return append(e.appendTime(dst, m.Time), "}\n"...)
}

// beginPieces appends what comes before a payload that is appended in pieces. endPieces appends what comes
// after.
func (e *JSONEncoder) beginPieces(dst []byte, m node.Message, _ int, isText func() bool) ([]byte, PieceEncoder) {
	if dst = e.appendHead(dst, m); !e.Base64 && isText() {
		return append(dst, `,"text":"`...), appendTextPiece
	}
	return append(dst, `,"bytes":"`...), appendBase64Piece
}

func (e *JSONEncoder) endPieces(dst []byte, m node.Message) []byte {
	return e.appendTail(append(dst, '"'), m)
}

func appendTextPiece(dst, rest []byte, room int) ([]byte, int) {
	n := min(len(rest), room/MaxExpansion)
	for n < len(rest) && !utf8.RuneStart(rest[n]) {
		n--
	}
	start := len(dst)
	// This cannot fail: the payload is text, and is cut between characters.
	dst, _ = display.AppendJSON(dst, rest[:n])
	return append(dst[:start], dst[start+1:len(dst)-1]...), n // without the quotes
}

func appendBase64Piece(dst, rest []byte, room int) ([]byte, int) {
	n := min(len(rest), room/4*3) // a multiple of 3 bytes, so that base64 pads only the last piece
	return base64.StdEncoding.AppendEncode(dst, rest[:n]), n
}

// AppendCheckpoint appends the line that tells a reader where to resume.
func (e *JSONEncoder) AppendCheckpoint(dst []byte, p node.Place) []byte {
	e.cursor.cover(p.Cursor)
	dst = append(dst, `{"cursor":"`...)
	if e.GroupCursors {
		dst = append(append(dst, p.Group...), '/')
	}
	if dst = e.cursor.appendTo(dst); p.Trust != "" { // a verifying reader has no index of its own
		dst = append(append(append(dst, `","trust":"`...), p.Trust...), '"')
	} else if dst = strconv.AppendUint(append(dst, `","next":`...), p.Next, 10); e.GroupCursors {
		dst = append(append(append(dst, `,"origin":"`...), p.Origin...), '"')
	}
	if p.Pruned != 0 {
		dst = strconv.AppendUint(append(dst, `,"pruned":`...), p.Pruned, 10)
	}
	return append(dst, "}\n"...)
}

func (e *JSONEncoder) appendPayload(dst, data []byte) []byte {
	if !e.Base64 {
		if line, ok := display.AppendJSON(append(dst, `,"text":`...), data); ok {
			return line
		}
	}
	return append(base64.StdEncoding.AppendEncode(append(dst, `,"bytes":"`...), data), '"')
}

func (e *JSONEncoder) appendTime(dst []byte, t time.Time) []byte {
	if t.IsZero() {
		return dst
	}
	if !t.Equal(e.time) {
		e.time, e.timeField = t, append(e.timeField[:0], `,"time":"`...)
		e.timeField = append(t.UTC().AppendFormat(e.timeField, "2006-01-02T15:04:05.000000Z"), '"')
	}
	return append(dst, e.timeField...)
}

func (e *JSONEncoder) senderFields(m node.Message) []byte {
	fields, ok := e.senders[m.Sender]
	if !ok {
		fields = []byte(`,"sender":"` + m.Sender.String() + `","name":`)
		fields, _ = display.AppendJSON(fields, []byte(m.Name)) // cannot fail: a member's name is ASCII
		fields = append(fields, `,"seq":`...)
		if e.senders == nil {
			e.senders = make(map[peer.ID][]byte)
		}
		e.senders[m.Sender] = fields
	}
	return fields
}
