package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/term"
)

// fileOf returns the file behind an input or output stream, or nil if there is none.
func fileOf[S any](stream S) *os.File {
	switch s := any(stream).(type) {
	case *os.File:
		return s
	case interface{ file() *os.File }:
		return s.file()
	}
	return nil
}

func isTerminal[S any](stream S) bool {
	f := fileOf(stream)
	return f != nil && term.IsTerminal(int(f.Fd()))
}

// isSmartTerminal reports whether w acts on escape sequences.
func isSmartTerminal(w io.Writer) bool {
	return isTerminal(w) && os.Getenv("TERM") != "dumb" && enableEscapes(fileOf(w))
}

// useColor reports whether to print colours on w. Setting NO_COLOR turns them off; see https://no-color.org.
func useColor(w io.Writer) bool {
	return os.Getenv("NO_COLOR") == "" && isSmartTerminal(w)
}

// isClosedPipe reports whether err means that the reader of the output has gone, as the command head does once
// it has read enough lines. A broken socket gives another type of error, and does not count.
func isClosedPipe(err error) bool {
	pathErr, ok := err.(*fs.PathError) //nolint:errorlint // a wrapped one has something to add, such as an exit status
	return ok && errors.Is(pathErr.Err, errClosedPipe)
}

// interruptGrace is how long interruptible waits for its function after the context has ended.
const interruptGrace = 250 * time.Millisecond

// interruptible runs f, which may block on a standard stream, and returns early if ctx ends. Such a read or
// write cannot be cancelled, so f then keeps running until the process exits.
func interruptible[T any](ctx context.Context, f func() (T, error)) (T, error) {
	return interruptibleAfter(ctx, interruptGrace, f)
}

func interruptibleAfter[T any](ctx context.Context, grace time.Duration, f func() (T, error)) (value T, err error) {
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := f()
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
	}
	select {
	case r := <-done:
		return r.value, r.err
	case <-time.After(grace):
		return value, context.Cause(ctx)
	}
}

const (
	progressDelay    = time.Second // quick work shows no progress
	progressInterval = 200 * time.Millisecond
)

// A progress is a line that is rewritten in place on a terminal. Without a terminal it prints nothing.
type progress struct {
	w     io.Writer // nil if silent
	next  time.Time
	shown bool
}

func newProgress(w io.Writer) *progress {
	if !isSmartTerminal(w) {
		return &progress{}
	}
	return &progress{w: w, next: time.Now().Add(progressDelay)}
}

func (p *progress) silent() bool { return p.w == nil }

// due reports whether it is time to call show.
func (p *progress) due() bool {
	return p.w != nil && !time.Now().Before(p.next)
}

func (p *progress) show(format string, args ...any) {
	fmt.Fprintf(p.w, "\r\x1b[K%s", fmt.Sprintf(format, args...))
	p.shown, p.next = true, time.Now().Add(progressInterval)
}

func (p *progress) clear() {
	if p.shown {
		fmt.Fprint(p.w, "\r\x1b[K")
		p.shown = false
	}
}
