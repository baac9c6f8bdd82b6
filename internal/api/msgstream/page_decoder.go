package msgstream

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// MaxEncodedPage is the most bytes that a reader takes for one page, in any encoding. The largest page needs about
// 100 MiB as JSON, so the limit leaves room for a long chain.
const MaxEncodedPage = 128 << 20

// maxEncodedChain is the most bytes of epochs that a page may have. That is over 10,000 epochs of four members, and
// about 500 of the largest size. Without this limit, a source could fill a whole page with tiny epochs, which take
// several times as much memory once they are decoded.
const maxEncodedChain = 16 << 20

// payloadChunk is how much memory is allocated at once for the payloads of small messages.
const payloadChunk = 64 << 10

var (
	// ErrCut means that a stream of pages broke off.
	ErrCut = errors.New("the stream was cut")
	// ErrHugePage means that a source has sent more than any page can hold.
	ErrHugePage = fmt.Errorf("%w: the page is too large", proof.ErrForged)
)

// A PageDecoder reads a stream that was encoded with [BinaryPages]. Its source is not trusted, so it bounds what
// it reads for each page. It checks only the form.
type PageDecoder struct {
	in      *bufio.Reader
	records Decoder // decodes the records that a plain stream has too
	free    []byte  // where the next payloads go
	count   int     // of the last page's messages, as a guess at the next one's
}

// NewPageDecoder returns a decoder of the stream in source.
func NewPageDecoder(source io.Reader) *PageDecoder {
	return &PageDecoder{in: bufio.NewReaderSize(source, BufferSize)}
}

// Read returns the next page, which the caller may keep. After the last page of a complete stream, the error is
// [io.EOF]. If the source says why it cannot go on, the error is an [api.Failure].
func (d *PageDecoder) Read() (proof.Page, error) {
	var p proof.Page
	var groupIndex uint64
	for encoded, payloads, epochs := 0, 0, 0; encoded <= MaxEncodedPage; {
		kind, body, err := d.readRecord()
		if err != nil {
			return proof.Page{}, err
		}
		encoded += recordHeader + len(body)
		var valid bool
		switch kind {
		case kindMessage:
			if payloads += len(body) - messageHeader; payloads > proof.MaxPageBytes || len(p.Messages) == proof.MaxPageMessages {
				return proof.Page{}, ErrHugePage
			}
			valid, groupIndex = d.addMessage(&p, body, groupIndex), 0
		case kindGroupIndex:
			if valid = len(body) == 8; valid {
				groupIndex = binary.BigEndian.Uint64(body)
			}
		case kindEpoch:
			if epochs += len(body); epochs > maxEncodedChain {
				return proof.Page{}, ErrHugePage
			}
			p.Chain = append(p.Chain, proof.Epoch{})
			valid = json.Unmarshal(body, &p.Chain[len(p.Chain)-1]) == nil
		case kindStart:
			// A start lists a seq for each sender, as a statement does, so it needs no more bytes than a note.
			valid, p.Start = p.Start == nil && len(body) <= signed.MaxNoteSize, node.Cursor{}
			valid = valid && decodeSeqs(p.Start, body)
		case kindStatement:
			p.Statement, d.count = string(body), len(p.Messages)
			return p, nil
		case kindFailure:
			if f := new(api.Failure); json.Unmarshal(body, f) == nil {
				f.Message = f.Message[:min(len(f.Message), maxFailureText)]
				return proof.Page{}, f
			}
			valid = false
		case kindEnd:
			if len(p.Messages)+len(p.Chain) > 0 {
				return proof.Page{}, ErrCut
			}
			return proof.Page{}, io.EOF
		default:
			valid = d.records.decode(kind, body)
		}
		if !valid {
			return proof.Page{}, ErrBadRecord
		}
	}
	return proof.Page{}, ErrHugePage
}

// maxFailureText limits how much a source can make a reader print.
const maxFailureText = 4 << 10

func (d *PageDecoder) addMessage(p *proof.Page, body []byte, groupIndex uint64) bool {
	m := &d.records.next
	if len(body) < messageHeader || m.Sender == "" {
		return false
	}
	if p.Messages == nil {
		p.Messages = make([]proof.Message, 0, d.count+d.count/8)
	}
	index := binary.BigEndian.Uint64(body)
	p.Messages = append(p.Messages, proof.Message{
		Index: index, Sender: m.Sender, Name: m.Name, Seq: binary.BigEndian.Uint64(body[8:]),
		Topic: m.Topic, Time: m.Time, Data: body[messageHeader:], GroupIndex: groupIndex,
	})
	// The index is not signed, so a source can send any. Refuse one that a page saved as JSON could not hold.
	return index <= signed.MaxNumber
}

// readRecord returns the next record. The body of a message is the caller's to keep. Any other body is valid
// until the next call.
func (d *PageDecoder) readRecord() (kind byte, body []byte, err error) {
	header, err := d.in.Peek(recordHeader)
	if err != nil {
		return 0, nil, ErrCut
	}
	kind, size := header[0], binary.BigEndian.Uint32(header[1:])
	// A sender's record is bounded more tightly, because each message keeps the name in it.
	if size > maxRecord || kind == kindSender && size > maxSenderRecord {
		return 0, nil, ErrBadRecord
	}
	if int(size) > len(d.free) {
		d.free = make([]byte, max(size, payloadChunk))
	}
	if body = d.free[:size:size]; kind == kindMessage {
		d.free = d.free[size:]
	}
	_, _ = d.in.Discard(recordHeader) // Peek has seen these bytes
	if _, err := io.ReadFull(d.in, body); err != nil {
		return 0, nil, ErrCut
	}
	return kind, body, nil
}

const maxSenderRecord = 256
