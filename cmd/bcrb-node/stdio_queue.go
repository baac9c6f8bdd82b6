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
	// queuePiece is about the most that is written at once. Small writes let flush see that a slow reader is
	// making progress.
	queuePiece = 4 << 10

	// stallAfter is how long a write may block before the stream counts as having no reader.
	stallAfter = time.Second
	// flushLimit limits how long flush waits for a reader that does read, but slowly.
	flushLimit = 3 * time.Second
)

// A queue writes to a stream from a goroutine of its own, so that a stream which nobody reads blocks nothing
// else. When the queue is full it drops the oldest lines, because the last lines say why the process ended.
// It ignores write errors.
type queue struct {
	w io.Writer

	mu      sync.Mutex
	waiting []byte
	dropped uint64        // how many lines were dropped since the last write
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

// next returns the next piece to write, made of whole lines. If there is none, it marks the queue as drained
// and returns nil.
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

// flush waits until everything is written. It gives up if the stream has stalled, or after flushLimit.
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

// A lossyOutput is a standard stream that drops lines if nobody reads it, instead of blocking the process. It
// is for remarks, such as progress and warnings. As long as someone reads the stream, Write returns only once
// its bytes are written, so remarks stay in order with the results on standard output.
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

// A resultOutput is standard output, on which nothing may be lost. Write waits for the reader for as long as
// it takes, unless the process has received a signal.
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
