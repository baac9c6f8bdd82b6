package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/display"
)

const (
	// queueLimit bounds the output that waits for a reader.
	queueLimit = 1 << 20
	// queuePiece is written at once, so that a slow reader is seen to make progress.
	queuePiece = 4 << 10

	// stallAfter is how long output may stand still before nobody counts as reading it.
	stallAfter = time.Second
	// flushLimit bounds the wait for a reader that does read, but slowly.
	flushLimit = 3 * time.Second
)

// A queue writes to a stream from a goroutine of its own, so that a stream which
// nobody reads blocks nothing else. When full it drops the oldest lines, because
// the last ones say why the process ended. Errors are ignored.
type queue struct {
	w io.Writer

	mu      sync.Mutex
	waiting []byte
	dropped uint64        // lines, since the last write
	moved   time.Time     // when the current write began
	drained chan struct{} // nil while there is nothing to write
}

func (q *queue) Write(p []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, p...)
	for len(q.waiting) > queueLimit {
		_, q.waiting, _ = bytes.Cut(q.waiting, []byte{'\n'})
		q.dropped++
	}
	if q.drained == nil {
		q.drained, q.moved = make(chan struct{}), time.Now()
		go q.drain()
	}
	return len(p), nil
}

func (q *queue) drain() {
	for piece := q.next(); piece != nil; piece = q.next() {
		_, _ = q.w.Write(piece)
	}
}

// next takes some whole lines, or returns nil and marks the queue as drained.
func (q *queue) next() []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.moved = time.Now()
	if q.dropped > 0 {
		notice := fmt.Appendf(nil, "bcrb-node: %s dropped here, because this output was not read\n", display.Count(q.dropped, "line"))
		q.dropped = 0
		return notice
	}
	if len(q.waiting) == 0 {
		close(q.drained)
		q.drained, q.waiting = nil, nil
		return nil
	}
	end := len(q.waiting)
	if last := bytes.LastIndexByte(q.waiting[:min(end, queuePiece)], '\n'); last >= 0 {
		end = last + 1
	}
	piece := q.waiting[:end]
	q.waiting = q.waiting[end:]
	return piece
}

// flush waits until all is written, but not for a stream that has stalled.
func (q *queue) flush() {
	for deadline := time.Now().Add(flushLimit); time.Now().Before(deadline); {
		q.mu.Lock()
		drained, remaining := q.drained, time.Until(q.moved.Add(stallAfter))
		q.mu.Unlock()
		if drained == nil || remaining <= 0 {
			return
		}
		select {
		case <-drained:
		case <-time.After(remaining):
		}
	}
}

// lossyOutput is a standard stream for what may be lost rather than waited for. While
// it is read, a write is done when it returns, and so keeps its place among results.
type lossyOutput struct {
	queue
	stream *os.File
}

func newLossyOutput(f *os.File) *lossyOutput { return &lossyOutput{queue: queue{w: f}, stream: f} }

func (n *lossyOutput) Write(p []byte) (int, error) {
	defer n.flush()
	return n.queue.Write(p)
}

func (n *lossyOutput) file() *os.File { return n.stream }

// resultOutput is standard output, on which nothing may be lost: a write waits for
// the reader, unless a signal has come.
type resultOutput struct {
	*os.File
	signalled context.Context
}

func (r resultOutput) Write(p []byte) (int, error) {
	p = bytes.Clone(p) // the write may outlast this call
	return interruptibleAfter(r.signalled, stallAfter, func() (int, error) { return r.File.Write(p) })
}

func (r resultOutput) WriteString(s string) (int, error) { return r.Write([]byte(s)) }

func (r resultOutput) file() *os.File { return r.File }
