package wire

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// A Mark is a log mark: a note that a member's log once had this length and this running hash. Only the log's
// owner can make or check the MAC. The owner's peers keep the mark, and show it to the owner when they connect.
// If a genuine mark does not match the owner's log, the owner knows that it has lost part of that log. The zero
// value means that there is no mark.
type Mark struct {
	Position uint64
	Hash     Hash
	MAC      [32]byte
}

// MarkSize is the size of an encoded Mark.
const MarkSize = 8 + 32 + 32

const markTag = "bcrb/1/mark\x00"

// NewMark makes a mark under the owner's secret key.
func NewMark(key [32]byte, position uint64, hash Hash) Mark {
	mark := Mark{Position: position, Hash: hash}
	mac := hmac.New(sha256.New, key[:])
	mac.Write(append(binary.BigEndian.AppendUint64([]byte(markTag), position), hash[:]...))
	mac.Sum(mark.MAC[:0])
	return mark
}

// MadeWith reports whether the mark was made under key.
func (m Mark) MadeWith(key [32]byte) bool {
	genuine := NewMark(key, m.Position, m.Hash)
	return hmac.Equal(m.MAC[:], genuine.MAC[:])
}

func (m Mark) append(b []byte) []byte {
	return append(append(binary.BigEndian.AppendUint64(b, m.Position), m.Hash[:]...), m.MAC[:]...)
}

func readMark(r *codec.Reader) (m Mark) {
	m.Position = r.Uint64()
	r.Fill(m.Hash[:])
	r.Fill(m.MAC[:])
	return m
}

// A Cursor is a follower's position in another member's log.
type Cursor struct {
	Position uint64 // how many frames it has read
	Hash     Hash   // the log's running hash after those frames
	Mark     Mark   // the latest mark that it received, at Position or later
}

// CursorSize is the size of an encoded Cursor.
const CursorSize = 8 + 32 + MarkSize

// Append appends the cursor's encoding.
func (c Cursor) Append(b []byte) []byte {
	return c.Mark.append(append(binary.BigEndian.AppendUint64(b, c.Position), c.Hash[:]...))
}

// ReadCursor reads what Cursor.Append wrote.
func ReadCursor(r *codec.Reader) (c Cursor) {
	c.Position = r.Uint64()
	r.Fill(c.Hash[:])
	c.Mark = readMark(r)
	return c
}

// MaxChunkFrames is the most frames in one chunk. The total size of a chunk's ciphertexts and statements is
// at most MaxCiphertext.
const MaxChunkFrames = 512

// A ChunkHeader precedes a chunk, which is a number of consecutive frames of a log. A header with no frames
// is a heartbeat.
type ChunkHeader struct {
	End    uint64 // the length of the owner's log
	Frames int
	// Mark is for the position after the chunk's last frame. It is sent before the frames, so that a follower
	// never holds a frame without a mark for that position or a later one.
	Mark Mark
}

// Append appends the header's encoding.
func (h ChunkHeader) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(b, h.End), uint16(h.Frames))
	if h.Frames == 0 {
		return b
	}
	return h.Mark.append(b)
}

// ReadChunkHeader reads what ChunkHeader.Append wrote.
func ReadChunkHeader(r *bufio.Reader) (ChunkHeader, error) {
	b, err := next(r, 8+2)
	if err != nil {
		return ChunkHeader{}, err
	}
	h := ChunkHeader{End: binary.BigEndian.Uint64(b), Frames: int(binary.BigEndian.Uint16(b[8:]))}
	if h.Frames > MaxChunkFrames {
		return ChunkHeader{}, malformed("chunk of %d frames is over the limit", uint64(h.Frames))
	}
	if h.Frames > 0 {
		if b, err = next(r, MarkSize); err != nil {
			return ChunkHeader{}, err
		}
		h.Mark = readMark(codec.NewReader(b))
	}
	return h, nil
}

// AppendReport appends a follower's report of how many frames it has on disk.
func AppendReport(b []byte, position uint64) []byte {
	return binary.BigEndian.AppendUint64(b, position)
}

// ReadReport reads what AppendReport wrote.
func ReadReport(r *bufio.Reader) (uint64, error) {
	b, err := next(r, 8)
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(b), nil
}
