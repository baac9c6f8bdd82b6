// Package batch encodes and decodes the plaintext of a batch. A batch is a header, from protocol version 2
// on, followed by one or more messages. Each message is its length, as a varint in its shortest form, and
// then that many bytes.
package batch

import (
	"encoding/binary"
	"errors"
	"iter"
	"math/bits"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// These limits are part of the protocol version. Members with different limits would disagree on which
// batches are valid.
const (
	MaxBytes    = 4 << 20 // of all the messages in a batch together
	MaxMessages = 1 << 16
	// MaxEncoded is the size of the largest plaintext: MaxBytes, plus 4 bytes for each possible message. The
	// varints that give the messages' lengths need less than half of those extra bytes, which leaves room for a
	// header with some topics.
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
func (v Version) Count(batch []byte) (int, error) {
	r := codec.NewReader(batch)
	announced, count, total := 0, 0, 0
	if v.HasHeader() {
		announced = checkHeader(r)
	}
	for ; r.More(); count++ {
		total += len(readMessage(r))
		r.Require(total <= MaxBytes && count < MaxMessages)
	}
	if r.Finish() != nil || count == 0 || len(batch) > MaxEncoded || v.HasHeader() && count != announced {
		return 0, ErrMalformed
	}
	return count, nil
}

func readMessage(r *codec.Reader) []byte { return r.Bytes(r.Below(MaxBytes + 1)) }

// Messages yields the topic and the bytes of each message in a batch that Count has accepted. The messages
// share the batch's memory, but appending to one message cannot overwrite the next.
func (v Version) Messages(batch []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for w := v.Walk(batch); w.More(); {
			if topic, start, end := w.Next(batch); !yield(topic, batch[start:end:end]) {
				return
			}
		}
	}
}

// A Walk is an iterator over the messages of a batch that Count has accepted. It holds only offsets, so the
// caller may drop the batch from memory between two steps, and load it again.
type Walk struct {
	run, message, end int // the offsets of the next run, the next message and the batch's end
	topic             string
	left              int // messages left in the present run
}

// Walk returns an iterator that is positioned before the batch's first message.
func (v Version) Walk(batch []byte) Walk {
	if !v.HasHeader() {
		return Walk{end: len(batch), left: MaxMessages}
	}
	runs, body := codec.NewReader(batch), codec.NewReader(batch)
	checkHeader(body)
	_, _ = runs.Uvarint(), runs.Uvarint()
	return Walk{run: len(batch) - len(runs.Rest()), message: len(batch) - len(body.Rest()), end: len(batch)}
}

// More reports whether another message follows.
func (w *Walk) More() bool { return w.message < w.end }

// Next returns the next message's topic, and where in the batch its bytes lie.
func (w *Walk) Next(batch []byte) (topic string, start, end int) {
	if w.left == 0 {
		runs := codec.NewReader(batch[w.run:])
		name, messages := readRun(runs)
		w.topic, w.left, w.run = string(name), messages, len(batch)-len(runs.Rest())
	}
	body := codec.NewReader(batch[w.message:])
	size := len(readMessage(body))
	w.message, w.left = len(batch)-len(body.Rest()), w.left-1
	return w.topic, w.message - size, w.message
}

// Convert converts a batch from version v to the same or a newer version. If it has to add a header, the
// messages get the empty topic and no time.
func (v Version) Convert(batch []byte, to Version) ([]byte, error) {
	if v.HasHeader() == to.HasHeader() {
		return batch, nil
	}
	count, err := v.Count(batch)
	return append(to.AppendHeader(nil, Header{Runs: Runs{{Messages: count}}}), batch...), err
}
