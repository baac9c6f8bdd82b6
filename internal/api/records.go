package api

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/node"
)

// The binary form of a message stream is a series of records: a kind, a 4-byte
// length and that many bytes. docs/formats.md has the layout.
const (
	kindSender  = 'S' // names the sender of the messages that follow
	kindMessage = 'M'

	recordHeader  = 1 + lengthSize
	messageHeader = 8 + 8 // index, seq
	maxRecord     = messageHeader + node.MaxMessageSize

	// streamBuffer is how much of a stream is written or read at once.
	streamBuffer = 128 << 10
)

var errBadRecord = errors.New("the node sent a malformed record; use the same version of bcrb-node as it does")

type recordEncoder struct {
	sender peer.ID
}

func (e *recordEncoder) Append(dst []byte, m node.Message) []byte {
	if m.Sender != e.sender {
		e.sender = m.Sender
		dst = binary.BigEndian.AppendUint32(append(dst, kindSender), uint32(1+len(m.Sender)+len(m.Name)))
		dst = append(dst, byte(len(m.Sender)))
		dst = append(dst, m.Sender...)
		dst = append(dst, m.Name...)
	}
	dst = binary.BigEndian.AppendUint32(append(dst, kindMessage), uint32(messageHeader+len(m.Data)))
	dst = binary.BigEndian.AppendUint64(dst, m.Index)
	dst = binary.BigEndian.AppendUint64(dst, m.Seq)
	return append(dst, m.Data...)
}

type recordDecoder struct {
	r        io.Reader
	buf      []byte
	rest     []byte // the end of buf that is read but not decoded: part of a record
	sender   peer.ID
	name     string
	messages []node.Message
}

// read reads once and returns the messages that are then whole: perhaps none,
// and perhaps along with an error. They hold until the next call.
func (d *recordDecoder) read() ([]node.Message, error) {
	d.buf = slices.Grow(append(d.buf[:0], d.rest...), streamBuffer)
	n, readErr := d.r.Read(d.buf[len(d.buf):cap(d.buf)])
	d.buf = d.buf[:len(d.buf)+n]
	d.rest, d.messages = d.buf, d.messages[:0]

	for len(d.rest) >= recordHeader {
		size := binary.BigEndian.Uint32(d.rest[1:])
		if size > maxRecord {
			return d.messages, errBadRecord
		}
		end := recordHeader + int(size)
		if end > len(d.rest) {
			break
		}
		if !d.decode(d.rest[0], d.rest[recordHeader:end:end]) {
			return d.messages, errBadRecord
		}
		d.rest = d.rest[end:]
	}
	if errors.Is(readErr, io.EOF) && len(d.rest) > 0 {
		readErr = io.ErrUnexpectedEOF
	}
	return d.messages, readErr
}

func (d *recordDecoder) decode(kind byte, body []byte) bool {
	switch {
	case kind == kindSender && len(body) > 0 && int(body[0]) < len(body):
		idEnd := 1 + int(body[0])
		d.sender, d.name = peer.ID(body[1:idEnd]), string(body[idEnd:])
	case kind == kindMessage && len(body) >= messageHeader && d.sender != "":
		d.messages = append(d.messages, node.Message{
			Index:  binary.BigEndian.Uint64(body),
			Sender: d.sender,
			Name:   d.name,
			Seq:    binary.BigEndian.Uint64(body[8:]),
			Data:   body[messageHeader:],
		})
	default:
		return false
	}
	return true
}
