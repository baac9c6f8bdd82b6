package server

import (
	"sync"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/base/lend"
)

const (
	// plaintextBudget limits the decrypted batches that are cached for all streams together.
	plaintextBudget = 32 << 20

	// A stream has a buffer only while it has something to write. Up to largeBuffers streams get a buffer of
	// msgstream.BufferSize bytes, which makes for fewer writes. The others get one of smallBuffer bytes.
	largeBuffers = 32
	smallBuffer  = 16 << 10

	// bufferSpare bytes of a buffer are reserved for a message's fields other than its payload. The buffer
	// grows if a long cursor needs more. A buffer is written to the client once it has fewer than minFreeSpace
	// bytes free, not counting that reserve.
	minFreeSpace, bufferSpare = 1 << 10, 1 << 10
)

var (
	largePool = sync.Pool{New: func() any { return new([msgstream.BufferSize]byte) }}
	smallPool = sync.Pool{New: func() any { return new([smallBuffer]byte) }}
)

// streamMemory is what all of one node's streams share, on the socket and over the network.
type streamMemory struct {
	plaintexts *lend.Cache
	large      chan struct{} // has an element for each large buffer in use
}

func newStreamMemory() *streamMemory {
	return &streamMemory{plaintexts: lend.NewCache(plaintextBudget), large: make(chan struct{}, largeBuffers)}
}

// takeBuffer returns an empty buffer without waiting. Pass that same slice to returnBuffer.
func (m *streamMemory) takeBuffer() []byte {
	select {
	case m.large <- struct{}{}:
		return largePool.Get().(*[msgstream.BufferSize]byte)[:0]
	default:
		return smallPool.Get().(*[smallBuffer]byte)[:0]
	}
}

func (m *streamMemory) returnBuffer(buf []byte) {
	if cap(buf) == smallBuffer {
		smallPool.Put((*[smallBuffer]byte)(buf[:smallBuffer]))
		return
	}
	largePool.Put((*[msgstream.BufferSize]byte)(buf[:msgstream.BufferSize]))
	<-m.large
}
