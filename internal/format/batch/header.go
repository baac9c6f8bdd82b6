package batch

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/topic"
)

// A Version is a protocol version. From version 2 on, a batch begins with a header.
type Version int

// HasHeader reports whether batches carry topics and a time.
func (v Version) HasHeader() bool { return v >= 2 }

// timeLimit is the earliest timestamp that is too late for a header, in microseconds from 1970. It is in the
// year 2255. Every earlier time fits in a float64, in an int64 of nanoseconds and in RFC 3339, so a sender
// cannot choose a time that breaks a reader.
const timeLimit = 1 << 53

// A Header says when a batch's last message was accepted, and which topic each message has.
type Header struct {
	Time time.Time // left out if it is zero or out of range
	Runs Runs
}

// Runs gives the topics of a batch's messages, in run-length encoding. Two neighbouring runs never have the
// same topic.
type Runs []Run

// A Run is a number of consecutive messages with the same topic.
type Run struct {
	Topic    string
	Messages int
}

// Add appends a run, or extends the last run if that has the same topic.
func (r Runs) Add(more Run) Runs {
	if !r.EndsIn(more.Topic) {
		return append(r, more)
	}
	r[len(r)-1].Messages += more.Messages
	return r
}

// EndsIn reports whether a message on that topic would extend the last run.
func (r Runs) EndsIn(topic string) bool { return len(r) > 0 && r[len(r)-1].Topic == topic }

// AppendHeader appends a batch's header to b. In version 1 it appends nothing.
func (v Version) AppendHeader(b []byte, h Header) []byte {
	if !v.HasHeader() {
		return b
	}
	var micros int64
	if h.Time.After(time.UnixMicro(0)) && h.Time.Before(time.UnixMicro(timeLimit)) {
		micros = h.Time.UnixMicro()
	}
	b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(micros)), uint64(len(h.Runs)))
	for _, run := range h.Runs {
		b = binary.AppendUvarint(append(append(b, byte(len(run.Topic))), run.Topic...), uint64(run.Messages))
	}
	return b
}

// Time returns the time of a batch that Count accepted, in UTC, or zero if it has none.
func (v Version) Time(batch []byte) time.Time {
	if !v.HasHeader() {
		return time.Time{}
	}
	if micros := codec.NewReader(batch).Uvarint(); micros > 0 {
		return time.UnixMicro(int64(micros)).UTC()
	}
	return time.Time{}
}

// checkHeader reads and checks a header, and returns how many messages the header says that the batch has.
func checkHeader(r *codec.Reader) (messages int) {
	r.Require(r.Uvarint() < timeLimit)
	var before []byte
	for run := range r.Below(MaxMessages + 1) {
		name, count := readRun(r)
		r.Require(count > 0 && topic.Valid(name) && (run == 0 || !bytes.Equal(name, before)))
		if !r.More() {
			break
		}
		before, messages = name, min(messages+count, MaxMessages+1)
	}
	return messages
}

func readRun(r *codec.Reader) (topic []byte, messages int) {
	topic = r.Bytes(int(r.Byte()))
	return topic, r.Below(MaxMessages + 1)
}
