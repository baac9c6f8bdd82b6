package msgstream

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/node"
)

// A binary message stream is a series of records. Each record is one byte for its kind, a 4-byte length, and
// that many bytes. The manual's page on formats has the layout of each kind.
const (
	kindSender  = 'S' // names the sender of the messages that follow
	kindMessage = 'M'

	// Only format=binary2 has these kinds, because the client of the first release refuses them.
	kindTopic      = 'T' // the topic of the messages that follow
	kindTime       = 'W' // the time of the messages that follow
	kindCheckpoint = 'C'
	kindKeepAlive  = 'K'
	kindEnd        = 'E' // marks a complete stream, since a proxy may make a cut connection look like a proper end
	// A client skips any record of a lower-case kind that it does not know. So the client of the second
	// release, which lacks the next two kinds, can still read the stream.
	kindPruned = 'p' // before a checkpoint: how many older messages were no longer kept
	kindLeft   = 'l' // this member has left the group, and will deliver no more

	keepAliveRecord = string(kindKeepAlive) + "\x00\x00\x00\x00"
	endRecord       = string(kindEnd) + "\x00\x00\x00\x00"

	recordHeader  = 1 + 4 // kind, length
	messageHeader = 8 + 8 // index, seq
	maxRecord     = messageHeader + node.MaxMessageSize
	endOfTime     = 1 << 53 // times in microseconds are below this, as they are in a batch

	// BufferSize is how much of a stream is written or read at once.
	BufferSize = 128 << 10
)

// ErrBadRecord means that a binary stream has a record that this release cannot decode.
var ErrBadRecord = errors.New("the node sent a malformed record; use the same version of bcrb-node as it does")

type recordEncoder struct {
	sender peer.ID
}

func (e *recordEncoder) Append(dst []byte, m node.Message) []byte {
	return append(e.appendHead(dst, m, len(m.Data)), m.Data...)
}

// appendHead appends all that comes before a payload of that size.
func (e *recordEncoder) appendHead(dst []byte, m node.Message, size int) []byte {
	if m.Sender != e.sender {
		e.sender = m.Sender
		dst = binary.BigEndian.AppendUint32(append(dst, kindSender), uint32(1+len(m.Sender)+len(m.Name)))
		dst = append(dst, byte(len(m.Sender)))
		dst = append(dst, m.Sender...)
		dst = append(dst, m.Name...)
	}
	dst = binary.BigEndian.AppendUint32(append(dst, kindMessage), uint32(messageHeader+size))
	dst = binary.BigEndian.AppendUint64(dst, m.Index)
	return binary.BigEndian.AppendUint64(dst, m.Seq)
}

func appendRawPiece(dst, rest []byte, room int) ([]byte, int) {
	n := min(len(rest), room)
	return append(dst, rest[:n]...), n
}

// appendLeftRecord appends a record of kindLeft, whose body is the text of the node's error.
func appendLeftRecord(dst []byte, left error) []byte {
	return appendRecord(dst, kindLeft, []byte(left.Error()))
}

// A fullRecordEncoder encodes format=binary2. It adds topics, times and checkpoints to a recordEncoder.
type fullRecordEncoder struct {
	recordEncoder
	topic string
	time  time.Time
	told  node.Cursor // for each sender, the highest seq in any checkpoint written so far

	pruned uint64 // the count in the last record of kindPruned
}

func (e *fullRecordEncoder) Append(dst []byte, m node.Message) []byte {
	return append(e.appendHead(dst, m, len(m.Data)), m.Data...)
}

func (e *fullRecordEncoder) appendHead(dst []byte, m node.Message, size int) []byte {
	if m.Topic != e.topic {
		e.topic = m.Topic
		dst = append(binary.BigEndian.AppendUint32(append(dst, kindTopic), uint32(len(m.Topic))), m.Topic...)
	}
	if !m.Time.Equal(e.time) {
		var micros uint64
		if e.time = m.Time; !m.Time.IsZero() {
			micros = uint64(m.Time.UnixMicro())
		}
		dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(append(dst, kindTime), 8), micros)
	}
	return e.recordEncoder.appendHead(dst, m, size)
}

// appendCheckpoint appends a checkpoint. To keep it short, it lists only the senders whose seq has risen
// since the last checkpoint.
func (e *fullRecordEncoder) appendCheckpoint(dst []byte, p node.Place) []byte {
	if e.told == nil {
		e.told = node.Cursor{}
	}
	if p.Pruned != e.pruned {
		e.pruned = p.Pruned
		dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(append(dst, kindPruned), 8), p.Pruned)
	}
	start := len(dst)
	dst = binary.BigEndian.AppendUint64(append(dst, kindCheckpoint, 0, 0, 0, 0), p.Next)
	for sender, seq := range p.Cursor {
		if seq > e.told[sender] {
			e.told[sender] = seq
			dst = appendSeq(dst, sender, seq)
		}
	}
	binary.BigEndian.PutUint32(dst[start+1:], uint32(len(dst)-start-recordHeader))
	return dst
}

func appendSeq(dst []byte, sender peer.ID, seq uint64) []byte {
	return binary.BigEndian.AppendUint64(append(append(dst, byte(len(sender))), sender...), seq)
}

// A Decoder reads a stream in either binary encoding.
type Decoder struct {
	Source io.Reader
	Ended  bool  // the node has said that the stream is complete
	Left   error // set once the node has said that its member has left the group
	// Checkpoint is the checkpoint that came after the messages of the last Read. If none came, its Next is
	// 0. Its cursor lists only the seqs that have risen since the checkpoint before.
	Checkpoint node.Place

	buf     []byte
	rest    []byte // the end of buf that is read but not decoded
	readErr error

	next     node.Message // the sender, topic and time that the next message will have
	messages []node.Message
}

// Read reads from Source at most once, and returns the messages that are then complete, up to the next
// checkpoint. It may return no messages, and it may return messages together with an error. The messages are
// valid until the next call.
func (d *Decoder) Read() ([]node.Message, error) {
	// The last call did not stop at a checkpoint, so rest holds no complete record.
	if d.Checkpoint.Next == 0 {
		d.buf = slices.Grow(append(d.buf[:0], d.rest...), BufferSize)
		var n int
		n, d.readErr = d.Source.Read(d.buf[len(d.buf):cap(d.buf)])
		d.buf = d.buf[:len(d.buf)+n]
		d.rest = d.buf
	}
	d.messages, d.Checkpoint.Next = d.messages[:0], 0

	for len(d.rest) >= recordHeader {
		size := binary.BigEndian.Uint32(d.rest[1:])
		if size > maxRecord {
			return d.messages, ErrBadRecord
		}
		end := recordHeader + int(size)
		if end > len(d.rest) {
			break
		}
		if !d.decode(d.rest[0], d.rest[recordHeader:end:end]) {
			return d.messages, ErrBadRecord
		}
		if d.rest = d.rest[end:]; d.Checkpoint.Next != 0 {
			return d.messages, nil
		}
	}
	if errors.Is(d.readErr, io.EOF) && len(d.rest) > 0 {
		return d.messages, io.ErrUnexpectedEOF
	}
	return d.messages, d.readErr
}

func (d *Decoder) decode(kind byte, body []byte) bool {
	switch m := &d.next; {
	case kind == kindMessage && len(body) >= messageHeader && m.Sender != "":
		m.Index, m.Seq, m.Data = binary.BigEndian.Uint64(body), binary.BigEndian.Uint64(body[8:]), body[messageHeader:]
		d.messages = append(d.messages, *m)
	case kind == kindSender && len(body) > 0 && int(body[0]) < len(body):
		idEnd := 1 + int(body[0])
		m.Sender, m.Name = peer.ID(body[1:idEnd]), string(body[idEnd:])
	case kind == kindTopic && topic.Valid(body):
		m.Topic = string(body)
	case kind == kindTime && len(body) == 8 && binary.BigEndian.Uint64(body) < endOfTime:
		m.Time = time.Time{}
		if micros := binary.BigEndian.Uint64(body); micros > 0 {
			m.Time = time.UnixMicro(int64(micros)).UTC()
		}
	case kind == kindCheckpoint && len(body) >= 8:
		return d.decodeCheckpoint(binary.BigEndian.Uint64(body), body[8:])
	case kind == kindPruned && len(body) == 8:
		d.Checkpoint.Pruned = binary.BigEndian.Uint64(body)
	case kind == kindLeft:
		d.Left = &api.Failure{Message: string(body), Code: api.CodeLeft}
	case kind == kindEnd:
		d.Ended = true
	default:
		// Later releases may add kinds in lower case, which this release skips.
		return kind == kindKeepAlive || 'a' <= kind && kind <= 'z'
	}
	return true
}

func (d *Decoder) decodeCheckpoint(next uint64, seqs []byte) bool {
	if d.Checkpoint.Cursor == nil {
		d.Checkpoint.Cursor = node.Cursor{}
	}
	if clear(d.Checkpoint.Cursor); !decodeSeqs(d.Checkpoint.Cursor, seqs) {
		return false
	}
	d.Checkpoint.Next = next
	return next != 0
}

// decodeSeqs reads into c what appendSeq wrote.
func decodeSeqs(c node.Cursor, seqs []byte) bool {
	for len(seqs) > 0 {
		idEnd := 1 + int(seqs[0])
		if idEnd+8 > len(seqs) {
			return false
		}
		c[peer.ID(seqs[1:idEnd])] = binary.BigEndian.Uint64(seqs[idEnd:])
		seqs = seqs[idEnd+8:]
	}
	return true
}
