package api

import (
	"encoding/base64"
	"strconv"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// JSONEncoder writes messages as lines of JSON, and allocates only when it
// meets a new sender. It serves one group. The zero value is ready for use.
type JSONEncoder struct {
	senders map[peer.ID][]byte // the fields between index and seq, for each member
}

// Append appends m's line, with its newline.
func (e *JSONEncoder) Append(dst []byte, m node.Message) []byte {
	dst = append(dst, `{"index":`...)
	dst = strconv.AppendUint(dst, m.Index, 10)
	dst = append(dst, e.senderFields(m)...)
	dst = strconv.AppendUint(dst, m.Seq, 10)
	if line, ok := display.AppendJSON(append(dst, `,"text":`...), m.Data); ok {
		return append(line, "}\n"...)
	}
	dst = append(dst, `,"bytes":"`...)
	dst = base64.StdEncoding.AppendEncode(dst, m.Data)
	return append(dst, "\"}\n"...)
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
