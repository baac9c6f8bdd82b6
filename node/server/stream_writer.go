package server

import (
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// An streamWriter is a response that a stream shares with the goroutine which keeps it alive.
// The stream leaves no filler while it is in the middle of a record.
type streamWriter struct {
	mu      sync.Mutex
	w       http.ResponseWriter
	found   bool        // the stream knows where it starts
	started atomic.Bool // the status line is sent, so an error can no longer be
	written time.Time
	filler  []byte // what may follow the last write without changing its meaning
}

// setStart adds the headers that say where the stream starts, unless it is too late.
func (o *streamWriter) setStart(header http.Header) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.found = true; !o.started.Load() {
		maps.Copy(o.w.Header(), header)
	}
}

// sendHeaderEarly sends the headers, and one more, if the start is still unknown.
func (o *streamWriter) sendHeaderEarly(name, value string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.found && !o.started.Load() {
		o.w.Header().Set(name, value)
		_ = o.send(nil) // a failure ends the request's context
	}
}

func (o *streamWriter) write(data, filler []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.started.Load() && len(data) == 0 {
		return nil
	}
	o.filler = append(o.filler[:0], filler...)
	return o.send(data)
}

// keepAlive breaks a long silence, and returns the time until it may have to again. A
// long search for the start is such a silence, and then the headers go without it.
func (o *streamWriter) keepAlive() time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	if left := keepAliveInterval - time.Since(o.written); left > 0 {
		return left
	}
	if len(o.filler) > 0 {
		_ = o.send(o.filler) // a failure ends the request's context
	}
	return keepAliveInterval
}

func (o *streamWriter) send(data []byte) error {
	o.started.Store(true)
	o.written = time.Now()
	if _, err := o.w.Write(data); err != nil {
		return err
	}
	return http.NewResponseController(o.w).Flush()
}
