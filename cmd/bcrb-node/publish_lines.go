package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

const (
	// While the node accepts one batch, up to readAhead reads of readSize bytes are buffered for the next. So
	// batches grow with the load, and a single line is sent at once.
	readSize  = 64 << 10
	readAhead = 16

	// batchTarget is the size at which a batch is sent even though more input is waiting.
	batchTarget = 512 << 10

	utf8BOM = "\xef\xbb\xbf"
)

// sendLines sends each line of in as a message. If a line is refused or reading fails, all complete lines
// before that point have been sent.
func sendLines(ctx context.Context, in io.Reader, exact bool, send func(context.Context, [][]byte) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	chunks, spare := readChunks(ctx, in)
	s := &lineSplitter{exact: exact, send: func(batch [][]byte) error { return send(ctx, batch) }}
	for {
		var c chunk
		select {
		case c = <-chunks:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := s.write(c.data); err != nil {
			return err
		}
		switch {
		case errors.Is(c.err, io.EOF):
			return s.finish()
		case c.err != nil:
			return s.fail(c.err)
		}
		spare <- c.data
		if len(chunks) == 0 || len(s.batch.data) >= batchTarget {
			if err := s.flush(); err != nil {
				return err
			}
		}
	}
}

// sendLinesAtOnce sends all the lines of in as one batch, or none of them. It is for --id. A retry with the
// same idempotency key must repeat the very same request. sendLines alone cannot promise that, because where
// it ends each batch depends on how fast the input arrives.
func sendLinesAtOnce(ctx context.Context, in io.Reader, exact bool, send func(context.Context, [][]byte) error) error {
	var all lineBatch
	err := sendLines(ctx, in, exact, func(_ context.Context, part [][]byte) error {
		for _, line := range part {
			if !all.add(line) {
				return fmt.Errorf("with --id the lines go as one batch, of at most %d lines and %s; split the input, and give each part its own --id",
					node.MaxBatchMessages, display.Size(node.MaxBatchSize))
			}
		}
		return nil
	})
	if long, ok := errors.AsType[longLineError](err); ok {
		return errors.New(long.cause() + "; split it")
	}
	if err != nil {
		return err
	}
	if len(all.lines) == 0 { // otherwise a retry that has lost its input would seem to succeed
		return errors.New("the input has no lines, and --id needs at least one")
	}
	return send(ctx, all.lines)
}

// A longLineError reports a line that is too long for a message. Its value is the line's number.
type longLineError uint64

func (e longLineError) cause() string { return overLimit(fmt.Sprintf("line %d", uint64(e))) }
func (e longLineError) Error() string { return e.cause() + "; split it, and send again from that line" }

// chunk is the result of one read.
type chunk struct {
	data []byte
	err  error
}

// readChunks reads from in until an error or the end of ctx. The caller must send each chunk's buffer back on
// the channel spare, to be reused. A read of standard input cannot be cancelled, so the goroutine may stay in
// one more read after ctx has ended.
func readChunks(ctx context.Context, in io.Reader) (chunks <-chan chunk, spare chan<- []byte) {
	full, empty := make(chan chunk, readAhead), make(chan []byte, readAhead)
	for range readAhead {
		empty <- make([]byte, readSize)
	}
	go func() {
		for {
			select {
			case buf := <-empty:
				n, err := in.Read(buf[:readSize])
				full <- chunk{buf[:n], err} // never blocks, since the channel can hold every buffer
				if err != nil {
					return
				}
			case <-ctx.Done():
				return
			}
		}
	}()
	return full, empty
}

// A lineBatch holds copies of the lines for one publishing request, in memory that it reuses.
type lineBatch struct {
	lines [][]byte
	data  []byte
}

// add copies a line into the batch. It returns false if the line does not fit.
func (b *lineBatch) add(line []byte) bool {
	if len(b.lines) == node.MaxBatchMessages || len(b.data)+len(line) > node.MaxBatchSize {
		return false
	}
	b.data = append(b.data, line...)
	b.lines = append(b.lines, b.data[len(b.data)-len(line):])
	return true
}

func (b *lineBatch) reset() { b.lines, b.data = b.lines[:0], b.data[:0] }

// lineSplitter cuts a stream into lines, and gathers them into batches.
type lineSplitter struct {
	exact   bool
	send    func([][]byte) error
	batch   lineBatch
	partial []byte // the start of a line whose end has not come
	lines   uint64 // how many complete lines there have been
}

func (s *lineSplitter) write(data []byte) error {
	for {
		line, rest, complete := bytes.Cut(data, []byte{'\n'})
		if !complete || len(s.partial) > 0 {
			s.partial = append(s.partial, line...)
			line = s.partial
		}
		if !complete {
			if len(line) > len(utf8BOM)+node.MaxMessageSize+len("\r") {
				return s.refuseLongLine()
			}
			return nil
		}
		if !s.exact {
			line = bytes.TrimSuffix(line, []byte{'\r'})
		}
		if err := s.add(line); err != nil {
			return err
		}
		s.partial, data = s.partial[:0], rest
	}
}

// finish sends what is left at the end of the input, including a last line that has no newline.
func (s *lineSplitter) finish() error {
	onlyBOM := s.lines == 0 && !s.exact && string(s.partial) == utf8BOM // an empty file, as Notepad saves it
	if len(s.partial) > 0 && !onlyBOM {
		if err := s.add(s.partial); err != nil {
			return err
		}
	}
	return s.flush()
}

func (s *lineSplitter) add(line []byte) error {
	if s.lines == 0 && !s.exact {
		if isWideText(line) {
			return errors.New("the input starts with a UTF-16 or UTF-32 byte-order mark, so its lines cannot be split at LF; " +
				"convert it (iconv -f UTF-16 -t UTF-8), or add --exact to split it all the same")
		}
		line = bytes.TrimPrefix(line, []byte(utf8BOM))
	}
	if len(line) > node.MaxMessageSize {
		return s.refuseLongLine()
	}
	if !s.batch.add(line) {
		if err := s.flush(); err != nil {
			return err
		}
		s.batch.add(line)
	}
	s.lines++
	return nil
}

func isWideText(start []byte) bool {
	start = bytes.TrimPrefix(start, []byte{0, 0})
	return bytes.HasPrefix(start, []byte{0xff, 0xfe}) || bytes.HasPrefix(start, []byte{0xfe, 0xff})
}

func (s *lineSplitter) refuseLongLine() error {
	return s.fail(longLineError(s.lines + 1))
}

// fail sends the complete lines so far, and then returns cause. So what is accepted before a failure does not
// depend on how the input happened to be split into reads.
func (s *lineSplitter) fail(cause error) error {
	if err := s.flush(); err != nil {
		return err
	}
	return cause
}

func (s *lineSplitter) flush() error {
	if len(s.batch.lines) == 0 {
		return nil
	}
	defer s.batch.reset()
	return s.send(s.batch.lines)
}
