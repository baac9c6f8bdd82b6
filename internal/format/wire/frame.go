// Package wire encodes the messages that running members exchange for the broadcast: logs, repair, and the
// statements that close an epoch. The manual's page on formats gives their layout. Every value has only one
// encoding, and every length is checked before memory is allocated for it.
//
// The member that writes a log is its owner, and a member that reads it over a stream is a follower.
package wire

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// The sizes of frames on the wire. Only a frame of statements grows with the group.
const (
	InitSize  = 1 + 8 + 4 // without the ciphertext
	VoteSize  = 1 + slotSize + len(protocol.Digest{})
	BlankSize = 1 + slotSize
	AckSize   = 1 + slotSize + len(protocol.Share{})

	// MaxCiphertext is enough for any batch within the limits.
	MaxCiphertext = batch.MaxEncoded + keys.SealOverhead

	// MaxStatementsFrame is the most bytes of statements in one frame of an ordered epoch's log.
	MaxStatementsFrame = 4096

	slotSize = 1 + 8
)

// ErrMalformed reports bytes that no correct member sends. A stream that merely breaks gives another error.
var ErrMalformed = errors.New("malformed")

func malformed(format string, value uint64) error {
	return fmt.Errorf("%w: "+format, ErrMalformed, value)
}

// AppendFrame appends a frame as it is sent. An INIT's ciphertext, which has the
// given length, must follow.
func AppendFrame(b []byte, f protocol.Frame, ciphertextLength int) []byte {
	if f.Kind != protocol.Init {
		return AppendStored(b, f)
	}
	b = binary.BigEndian.AppendUint64(append(b, byte(f.Kind)), f.Slot.Number)
	return binary.BigEndian.AppendUint32(b, uint32(ciphertextLength))
}

// ReadFrame reads one frame of owner's log. For an INIT it also returns the ciphertext, and the caller must
// compute the INIT's digest. A ciphertext or a frame's statements may have at most limit bytes. The buffer of r
// must hold MaxStatementsFrame bytes.
func ReadFrame(r *bufio.Reader, owner, members, limit int) (f protocol.Frame, ciphertext []byte, err error) {
	first, err := r.Peek(1)
	if err != nil {
		return f, nil, err
	}
	size := VoteSize
	switch kind := protocol.Kind(first[0]); kind {
	case protocol.Init:
		size = InitSize
	case protocol.Ack, protocol.Reveal:
		size = AckSize
	case protocol.Blank:
		size = BlankSize
	case protocol.Echo, protocol.Ready:
	case protocol.Statements:
		f, err = readStatementsFrame(r, min(limit, MaxStatementsFrame))
		return f, nil, err
	default:
		return f, nil, malformed("frame of kind %d", uint64(kind))
	}
	b, err := next(r, size)
	if err != nil {
		return f, nil, err
	}
	if size != InitSize {
		fields := codec.NewReader(b)
		f = ReadStored(fields, members)
		if fields.Finish() != nil {
			return f, nil, malformed("vote for a slot that cannot exist, of member %d", uint64(b[1]))
		}
		return f, nil, nil
	}
	f = protocol.Frame{Kind: protocol.Init, Slot: protocol.Slot{Sender: owner, Number: binary.BigEndian.Uint64(b[1:])}}
	if f.Slot.Number == 0 {
		return f, nil, malformed("INIT for slot %d", 0)
	}
	ciphertext, err = readCiphertext(r, binary.BigEndian.Uint32(b[9:]), limit)
	return f, ciphertext, err
}

func readStatementsFrame(r *bufio.Reader, limit int) (protocol.Frame, error) {
	b, err := next(r, 1+2)
	if err != nil {
		return protocol.Frame{}, err
	}
	length := int(binary.BigEndian.Uint16(b[1:]))
	if length > limit {
		return protocol.Frame{}, malformed("frame with %d bytes of statements is over the limit", uint64(length))
	}
	b, err = next(r, length)
	return protocol.Frame{Kind: protocol.Statements, Statements: string(b)}, err
}

func readCiphertext(r io.Reader, length uint32, limit int) ([]byte, error) {
	if int64(length) > int64(limit) {
		return nil, malformed("ciphertext of %d bytes is over the limit", uint64(length))
	}
	ciphertext := make([]byte, length)
	_, err := io.ReadFull(r, ciphertext)
	return ciphertext, err
}

// next consumes size bytes, which stay valid until r is read again.
func next(r *bufio.Reader, size int) ([]byte, error) {
	b, err := r.Peek(size)
	if err != nil {
		return nil, err
	}
	_, err = r.Discard(size)
	return b, err
}

// AppendStored appends a frame as it is stored and hashed: an INIT then looks like
// a vote, with the digest in place of the ciphertext.
func AppendStored(b []byte, f protocol.Frame) []byte {
	b = append(b, byte(f.Kind))
	if f.Kind == protocol.Statements {
		return append(binary.BigEndian.AppendUint16(b, uint16(len(f.Statements))), f.Statements...)
	}
	b = appendSlot(b, f.Slot)
	switch f.Kind {
	case protocol.Ack, protocol.Reveal:
		return append(b, f.Share[:]...)
	case protocol.Blank:
		return b
	}
	return append(b, f.Digest[:]...)
}

// ReadStored reads what AppendStored wrote.
func ReadStored(r *codec.Reader, members int) protocol.Frame {
	f := protocol.Frame{Kind: protocol.Kind(r.Byte())}
	if f.Kind == protocol.Statements {
		var length [2]byte
		r.Fill(length[:])
		f.Statements = string(r.Bytes(int(binary.BigEndian.Uint16(length[:]))))
		return f
	}
	f.Slot = readSlot(r, members)
	switch f.Kind {
	case protocol.Init, protocol.Echo, protocol.Ready:
		r.Fill(f.Digest[:])
	case protocol.Ack, protocol.Reveal:
		r.Fill(f.Share[:])
	default:
		r.Require(f.Kind == protocol.Blank)
	}
	return f
}

func appendSlot(b []byte, s protocol.Slot) []byte {
	return binary.BigEndian.AppendUint64(append(b, byte(s.Sender)), s.Number)
}

func readSlot(r *codec.Reader, members int) protocol.Slot {
	s := protocol.Slot{Sender: int(r.Byte()), Number: r.Uint64()}
	r.Require(s.Sender < members && s.Number > 0)
	return s
}

// A Hash is the running hash of a log, which covers all frames so far. An empty log has the zero hash.
type Hash [32]byte

const logHashTag = "bcrb/1/log\x00"

// Next returns the running hash after one more frame.
func (h Hash) Next(f protocol.Frame) Hash {
	var buffer [len(logHashTag) + len(h) + AckSize]byte
	return sha256.Sum256(AppendStored(append(append(buffer[:0], logHashTag...), h[:]...), f))
}

// An Entry is a frame, with the running hash of the log up to and including that frame.
type Entry struct {
	protocol.Frame
	Hash Hash
}
