// Package batch is the grammar of a batch's plaintext: one or more messages,
// each a shortest-form varint length and that many bytes.
package batch

import (
	"encoding/binary"
	"errors"
	"iter"
	"math/bits"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// The limits are part of the protocol version: members that disagreed on them
// would disagree on which batches are garbage.
const (
	MaxBytes    = 4 << 20 // of all the messages in a batch together
	MaxMessages = 1 << 16
	// MaxEncoded is an upper bound on a plaintext: no length takes over 4 bytes.
	MaxEncoded = MaxBytes + 4*MaxMessages
)

// ErrMalformed means that a plaintext is not a batch.
var ErrMalformed = errors.New("not a well-formed batch")

// Size returns how many bytes Append adds for message.
func Size(message []byte) int {
	return (bits.Len(uint(len(message))|1)+6)/7 + len(message)
}

// Append adds a message to a batch.
func Append(batch, message []byte) []byte {
	return append(binary.AppendUvarint(batch, uint64(len(message))), message...)
}

// Count checks a whole batch and returns how many messages it holds.
func Count(batch []byte) (int, error) {
	r := codec.NewReader(batch)
	count, total := 0, 0
	for ; r.More(); count++ {
		total += len(r.Bytes(r.Below(MaxBytes + 1)))
		r.Require(total <= MaxBytes && count < MaxMessages)
	}
	if r.Finish() != nil || count == 0 {
		return 0, ErrMalformed
	}
	return count, nil
}

// Messages yields the messages of a batch that Count accepted. They share its
// memory, but appending to one cannot reach the next.
func Messages(batch []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for r := codec.NewReader(batch); r.More(); {
			if !yield(r.Bytes(r.Below(MaxBytes + 1))) {
				return
			}
		}
	}
}
