package api

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/node"
)

const (
	lengthSize = 4
	// MaxBatchBody is the size in bytes of the largest encoded [Batch].
	MaxBatchBody = node.MaxBatchSize + lengthSize*node.MaxBatchMessages
)

// A Batch is the body of POST /v1/batches. Each message is a 4-byte big-endian length, followed by that many
// bytes. The zero value is an empty batch.
type Batch struct {
	body  []byte
	count int
}

// Add copies a message into the batch. It returns false, and adds nothing, if the message does not fit.
func (b *Batch) Add(message []byte) bool {
	if b.count == node.MaxBatchMessages || b.Size()+len(message) > node.MaxBatchSize {
		return false
	}
	b.body = binary.BigEndian.AppendUint32(b.body, uint32(len(message)))
	b.body = append(b.body, message...)
	b.count++
	return true
}

// Grow reserves memory for count more messages, whose lengths add up to size.
func (b *Batch) Grow(count, size int) { b.body = slices.Grow(b.body, lengthSize*count+size) }

// Bytes returns the body, without copying it.
func (b *Batch) Bytes() []byte { return b.body }

// Len returns the number of messages.
func (b *Batch) Len() int { return b.count }

// Size returns the sum of the messages' lengths.
func (b *Batch) Size() int { return len(b.body) - lengthSize*b.count }

// SplitBatch returns the messages in body, without copying them.
func SplitBatch(body []byte) (messages [][]byte, err error) {
	if len(body) == 0 {
		return nil, fmt.Errorf("%w: a batch needs at least one message", ErrBadRequest)
	}
	for count := 1; len(body) > 0; count++ {
		if count > node.MaxBatchMessages {
			return nil, fmt.Errorf("%w: a batch holds at most %d messages", node.ErrTooLarge, node.MaxBatchMessages)
		}
		if len(body) < lengthSize || uint64(binary.BigEndian.Uint32(body)) > uint64(len(body)-lengthSize) {
			return nil, fmt.Errorf("%w: message %d is cut short; each is a 4-byte big-endian length and that many bytes",
				ErrBadRequest, count)
		}
		end := lengthSize + int(binary.BigEndian.Uint32(body))
		messages, body = append(messages, body[lengthSize:end:end]), body[end:]
	}
	return messages, nil
}
