package signed

import (
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"time"
)

// flushSize is how many bytes a Hasher gathers for one call of SHA-256. Most messages are far smaller, and a
// call for each would cost more than the hashing itself.
const flushSize = 4 << 10

// A Hasher works out the hash of one [Line]. The zero value is ready for use.
type Hasher struct {
	hash    hash.Hash
	pending []byte
}

// Add adds the sender's next message that the filter selects. The topic must be valid. groupIndex is the message's
// index if its epoch is ordered, and otherwise 0.
func (h *Hasher) Add(seq uint64, t time.Time, groupIndex uint64, topic string, data []byte) {
	var micros uint64
	if !t.IsZero() {
		micros = uint64(t.UnixMicro())
	}
	b := binary.AppendUvarint(h.pending, seq)
	b = binary.AppendUvarint(b, micros)
	b = binary.AppendUvarint(b, groupIndex)
	b = append(append(b, byte(len(topic))), topic...)
	h.pending = binary.AppendUvarint(b, uint64(len(data)))
	if len(h.pending)+len(data) < flushSize {
		h.pending = append(h.pending, data...)
		return
	}
	h.flush()
	h.hash.Write(data)
}

func (h *Hasher) flush() {
	if h.hash == nil {
		h.hash = sha256.New()
	}
	h.hash.Write(h.pending)
	h.pending = h.pending[:0]
}

// Sum returns the hash of the messages added so far.
func (h *Hasher) Sum() [32]byte {
	h.flush()
	return [32]byte(h.hash.Sum(nil))
}
