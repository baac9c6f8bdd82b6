package msgstream

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"maps"
	"slices"
	"strconv"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// A PageEncoder appends what surrounds the messages in a stream of pages. For each page, call its methods in
// the order below, and append each message with the [Encoding] right after its GroupIndex. A page is thus encoded
// piece by piece, and never has to fit in a buffer.
type PageEncoder interface {
	// Begin starts a page. after is the cursor from which to resume once the page is complete.
	Begin(dst []byte, after node.Cursor) []byte
	Epoch(dst []byte, e proof.Epoch) []byte
	// Start follows the epochs, even if there are none. start is nil in every page but the first.
	Start(dst []byte, start node.Cursor) []byte
	GroupIndex(dst []byte, groupIndex uint64) []byte
	End(dst []byte, statement string) []byte

	// Failure comes in place of a page, and says why the stream cannot go on.
	Failure(dst []byte, f *api.Failure) []byte
}

// NodeMessage returns a page's message in the form that [node.Reader] gives. In an ordered epoch, it has the
// index that the members have signed, and not the source's.
func NodeMessage(m proof.Message) node.Message {
	return node.Message{Index: cmp.Or(m.GroupIndex, m.Index), Sender: m.Sender, Name: m.Name, Seq: m.Seq, Topic: m.Topic, Time: m.Time, Data: m.Data}
}

// AppendPage appends a whole page, in an encoding that needs no cursor.
func (e Encoding) AppendPage(dst []byte, p proof.Page) []byte {
	dst = e.Pages.Begin(dst, nil)
	for _, epoch := range p.Chain {
		dst = e.Pages.Epoch(dst, epoch)
	}
	dst = e.Pages.Start(dst, p.Start)
	for _, m := range p.Messages {
		dst = e.Message(e.Pages.GroupIndex(dst, m.GroupIndex), NodeMessage(m))
	}
	return e.Pages.End(dst, p.Statement)
}

func appendJSON[T any](dst []byte, value T) []byte {
	text, _ := json.Marshal(value) // the callers' types hold only strings and integers
	return append(dst, text...)
}

// jsonPages writes each page as the one line that [proof.Page] reads.
type jsonPages struct {
	group      string // set for server-sent events
	comma      string // what comes before the next element of the open list
	groupIndex uint64
}

// JSONPages encodes each page as one line. An empty line keeps the stream alive.
func JSONPages(lines *JSONEncoder) Encoding {
	return new(jsonPages).encoding(lines, "application/x-ndjson", "\n")
}

// EventPages encodes each page as one server-sent event. group is the group's lasting ID, for the events' IDs.
func EventPages(lines *JSONEncoder, group string) Encoding {
	return (&jsonPages{group: group}).encoding(lines, EventsType, ":\n\n")
}

func (e *jsonPages) encoding(lines *JSONEncoder, contentType, keepAlive string) Encoding {
	return Encoding{
		ContentType: contentType, KeepAlive: keepAlive, Pages: e, BeginPieces: lines.beginPieces,
		Message:   func(dst []byte, m node.Message) []byte { return e.endMessage(lines.Append(dst, m)) },
		EndPieces: func(dst []byte, m node.Message) []byte { return e.endMessage(lines.endPieces(dst, m)) },
	}
}

// endMessage turns the line at the end of dst into an element of the page's list.
func (e *jsonPages) endMessage(dst []byte) []byte {
	if dst = dst[:len(dst)-len("}\n")]; e.groupIndex != 0 {
		dst = strconv.AppendUint(append(dst, `,"group_index":`...), e.groupIndex, 10)
	}
	return append(dst, '}')
}

func (e *jsonPages) nextElement(dst []byte) []byte {
	dst, e.comma = append(dst, e.comma...), ","
	return dst
}

func (e *jsonPages) endLine(dst []byte) []byte {
	if e.group != "" {
		dst = append(dst, '\n')
	}
	return append(dst, '\n')
}

func (e *jsonPages) Begin(dst []byte, after node.Cursor) []byte {
	if e.comma = ""; e.group != "" {
		dst = append(dst, "id: "+node.FormatGroupCursor(e.group, after)+"\ndata: "...)
	}
	return append(dst, `{"chain":[`...)
}

func (e *jsonPages) Epoch(dst []byte, epoch proof.Epoch) []byte {
	return appendJSON(e.nextElement(dst), epoch)
}

func (e *jsonPages) Start(dst []byte, start node.Cursor) []byte {
	if dst, e.comma = append(dst, ']'), ""; start != nil {
		seqs := make(map[string]uint64, len(start))
		for sender, seq := range start {
			seqs[sender.String()] = seq
		}
		dst = appendJSON(append(dst, `,"start":`...), seqs)
	}
	return append(dst, `,"messages":[`...)
}

func (e *jsonPages) GroupIndex(dst []byte, groupIndex uint64) []byte {
	e.groupIndex = groupIndex
	return e.nextElement(dst)
}

func (e *jsonPages) End(dst []byte, statement string) []byte {
	return e.endLine(append(appendJSON(append(dst, `],"statement":`...), statement), '}'))
}

func (e *jsonPages) Failure(dst []byte, f *api.Failure) []byte {
	if e.group != "" {
		dst = append(dst, "event: failure\ndata: "...)
	}
	return e.endLine(appendJSON(dst, f))
}

// Only a stream of pages has these kinds of record.
const (
	kindEpoch      = 'G' // an epoch of the page's chain, as JSON
	kindStart      = 'B' // the page's start
	kindGroupIndex = 'O' // the next message's index in an ordered epoch
	kindStatement  = 'P' // the statement, which ends a page
	kindFailure    = 'F' // why the stream cannot go on, as JSON
)

type binaryPages struct{}

// BinaryPages encodes pages with the records of [Binary2], but writes no checkpoints. [PageDecoder] reads the
// result.
func BinaryPages() Encoding {
	encoding := Binary2()
	encoding.Pages, encoding.Checkpoint, encoding.Left = binaryPages{}, nil, nil
	return encoding
}

func appendRecord(dst []byte, kind byte, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(append(dst, kind), uint32(len(body))), body...)
}

func (binaryPages) Begin(dst []byte, _ node.Cursor) []byte { return dst }

func (binaryPages) Epoch(dst []byte, e proof.Epoch) []byte {
	return appendRecord(dst, kindEpoch, appendJSON(nil, e))
}

func (binaryPages) Start(dst []byte, start node.Cursor) []byte {
	if start == nil {
		return dst
	}
	var body []byte
	for _, sender := range slices.Sorted(maps.Keys(start)) {
		body = appendSeq(body, sender, start[sender])
	}
	return appendRecord(dst, kindStart, body)
}

func (binaryPages) GroupIndex(dst []byte, groupIndex uint64) []byte {
	if groupIndex == 0 {
		return dst
	}
	return appendRecord(dst, kindGroupIndex, binary.BigEndian.AppendUint64(nil, groupIndex))
}

func (binaryPages) End(dst []byte, statement string) []byte {
	return appendRecord(dst, kindStatement, []byte(statement))
}

func (binaryPages) Failure(dst []byte, f *api.Failure) []byte {
	return appendRecord(dst, kindFailure, appendJSON(nil, f))
}
