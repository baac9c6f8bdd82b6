package api

import (
	"encoding/binary"
	"fmt"

	"github.com/bcrb-net/bcrb/node"
)

const (
	lengthSize   = 4
	maxBatchBody = node.MaxBatchSize + lengthSize*node.MaxBatchMessages
)

// Batch gathers messages for [Client.PublishBatch], in the form in which they
// are sent: each after its length. The zero value is empty.
type Batch struct {
	body  []byte
	count int
}

// Add copies a message into the batch, or reports that it does not fit.
func (b *Batch) Add(message []byte) bool {
	if b.count == node.MaxBatchMessages || b.Size()+len(message) > node.MaxBatchSize {
		return false
	}
	b.body = binary.BigEndian.AppendUint32(b.body, uint32(len(message)))
	b.body = append(b.body, message...)
	b.count++
	return true
}

// AddAll copies another batch's messages into this one, or reports that they do not all fit.
func (b *Batch) AddAll(other *Batch) bool {
	if b.count+other.count > node.MaxBatchMessages || b.Size()+other.Size() > node.MaxBatchSize {
		return false
	}
	b.body, b.count = append(b.body, other.body...), b.count+other.count
	return true
}

// Len returns the number of messages.
func (b *Batch) Len() int { return b.count }

// Size returns the sum of the messages' lengths.
func (b *Batch) Size() int { return len(b.body) - lengthSize*b.count }

// Reset empties the batch and keeps its memory.
func (b *Batch) Reset() { b.body, b.count = b.body[:0], 0 }

// splitBatch appends the messages in body to dst, without copying them.
func splitBatch(dst [][]byte, body []byte) ([][]byte, error) {
	if len(body) == 0 {
		return nil, fmt.Errorf("%w: a batch needs at least one message", errBadRequest)
	}
	for count := 1; len(body) > 0; count++ {
		if count > node.MaxBatchMessages {
			return nil, fmt.Errorf("%w: a batch holds at most %d messages", node.ErrTooLarge, node.MaxBatchMessages)
		}
		if len(body) < lengthSize || uint64(binary.BigEndian.Uint32(body)) > uint64(len(body)-lengthSize) {
			return nil, fmt.Errorf("%w: message %d is cut short; each is a 4-byte big-endian length and that many bytes",
				errBadRequest, count)
		}
		end := lengthSize + int(binary.BigEndian.Uint32(body))
		dst, body = append(dst, body[lengthSize:end:end]), body[end:]
	}
	return dst, nil
}
