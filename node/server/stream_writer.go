package server

import (
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// A streamWriter writes the HTTP response of one stream. Both the stream and its keep-alive goroutine use it,
// so it has a mutex. To keep a silent stream alive, that goroutine writes the bytes in filler. The stream
// leaves filler empty while a message is only partly written, so that nothing is inserted into the message.
type streamWriter struct {
	mu      sync.Mutex
	w       http.ResponseWriter
	found   bool        // the stream knows where it starts
	started atomic.Bool // the status line has been sent, so it is too late for an error status
	written time.Time
	filler  []byte // bytes that can follow the last write without changing the stream's meaning
}

// setStart adds the headers that say where the stream starts, unless the header has already been sent.
func (o *streamWriter) setStart(header http.Header) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.found = true; !o.started.Load() {
		maps.Copy(o.w.Header(), header)
	}
}

// sendHeaderEarly adds one header field and sends the header, if the stream's start is still unknown.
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

// keepAlive sends the filler if the stream has been silent for keepAliveInterval, and returns how long to wait
// before the next call. If the stream has not even found its first index by then, the answer's header goes out
// with the filler, and lacks the fields that say where the stream starts.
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
