package notices

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// MaxNotice is the size of the largest notice.
const MaxNotice = 8 << 20

const (
	headerSize = 1 + 4
	// unsoughtBytes is how much we keep of a notice from a peer that we do not seek. It is enough for the
	// sender's role and epoch.
	unsoughtBytes = 128
	// acceptByte tells a sender that its stream is accepted. A receiver sends nothing else.
	acceptByte = 0
)

// A header goes before each notice.
type header struct {
	seeking bool
	size    int
}

func (h header) append(b []byte) []byte {
	return binary.BigEndian.AppendUint32(codec.AppendBool(b, h.seeking), uint32(h.size))
}

func readHeader(r io.Reader) (header, error) {
	var b [headerSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return header{}, err
	}
	size := binary.BigEndian.Uint32(b[1:])
	if b[0] > 1 || size > MaxNotice {
		return header{}, fmt.Errorf("malformed: a notice with flag %d and %d bytes", b[0], size)
	}
	return header{seeking: b[0] == 1, size: int(size)}, nil
}

// readNotice reads the body of a notice, and returns at most its first keep bytes. It allocates memory as the
// bytes arrive, and does not trust the size in the header for that.
func readNotice(r io.Reader, h header, keep int) ([]byte, error) {
	var notice bytes.Buffer
	_, err := io.CopyN(&notice, r, int64(min(h.size, keep)))
	if err == nil && h.size > keep {
		_, err = io.CopyN(io.Discard, r, int64(h.size-keep))
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return notice.Bytes(), err
}
