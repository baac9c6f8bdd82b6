package api

import (
	"encoding/base64"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// JSONEncoder writes messages as lines of JSON, and allocates only when it
// meets a new sender. It serves one group. The zero value is ready for use.
type JSONEncoder struct {
	// Base64 puts every payload in bytes, even one that is text.
	Base64 bool

	senders map[peer.ID][]byte // the fields between index and seq, for each member
	cursor  cursorText

	// A batch's messages share their time, so it is formatted once.
	time      time.Time
	timeField []byte
}

// Append appends m's line, with its newline.
func (e *JSONEncoder) Append(dst []byte, m node.Message) []byte {
	dst = append(dst, `{"index":`...)
	dst = strconv.AppendUint(dst, m.Index, 10)
	dst = append(dst, e.senderFields(m)...)
	dst = strconv.AppendUint(dst, m.Seq, 10)
	dst = append(e.appendPayload(dst, m.Data), `,"topic":"`...)
	dst = append(append(dst, m.Topic...), '"') // no character of a topic needs escaping
	return append(e.appendTime(dst, m.Time), "}\n"...)
}

// AppendCheckpoint appends the line that tells a reader where to resume.
func (e *JSONEncoder) AppendCheckpoint(dst []byte, p node.Place) []byte {
	e.cursor.cover(p.Cursor)
	dst = e.cursor.appendTo(append(dst, `{"cursor":"`...))
	dst = strconv.AppendUint(append(dst, `","next":`...), p.Next, 10)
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
		fields, _ = display.AppendJSON(fields, []byte(m.Name)) // a member's name is ASCII
		fields = append(fields, `,"seq":`...)
		if e.senders == nil {
			e.senders = make(map[peer.ID][]byte)
		}
		e.senders[m.Sender] = fields
	}
	return fields
}
