// Package batch is the grammar of a batch's plaintext: a header, and one or more messages,
// each a shortest-form varint length and that many bytes.
package batch

import (
	"encoding/binary"
	"errors"
	"iter"
	"math/bits"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// The limits are part of the protocol version: members that disagreed on them
// would disagree on which batches are garbage.
const (
	MaxBytes    = 4 << 20 // of all the messages in a batch together
	MaxMessages = 1 << 16
	// MaxEncoded is the largest plaintext. The lengths take under half of what it adds,
	// which leaves room for a header with some topics.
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

// Messages yields the topic and bytes of each message in a batch that Count accepted. They
// share its memory, but appending to one cannot reach the next.
func (v Version) Messages(batch []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for w := v.Walk(batch); w.More(); {
			if topic, start, end := w.Next(batch); !yield(topic, batch[start:end:end]) {
				return
			}
		}
	}
}

// A Walk is a position among the messages of a batch that Count accepted. It holds only
// offsets, so the batch may leave memory between two steps.
type Walk struct {
	run, message, end int // the offsets of the next run, the next message and the batch's end
	topic             string
	left              int // messages of the present run
}

// Walk starts before the first message.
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

// Convert returns a batch of version v in a version that is no older. What had no header
// gets the empty topic, and no time.
func (v Version) Convert(batch []byte, to Version) ([]byte, error) {
	if v.HasHeader() == to.HasHeader() {
		return batch, nil
	}
	count, err := v.Count(batch)
	return append(to.AppendHeader(nil, Header{Runs: Runs{{Messages: count}}}), batch...), err
}
