package batch

import (
	"bytes"
	"encoding/binary"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/topic"
)

// A Version is a protocol version. From the second, a batch begins with a header.
type Version int

// HasHeader reports whether batches carry topics and a time.
func (v Version) HasHeader() bool { return v >= 2 }

// timeLimit, in microseconds from 1970, is in the year 2255. Every earlier time fits a
// double, an int64 of nanoseconds and RFC 3339, so no sender can break a reader with one.
const timeLimit = 1 << 53

// A Header says when a batch's last message was accepted, and which topic each message has.
type Header struct {
	Time time.Time // left out if it is zero or out of range
	Runs Runs
}

// Runs are the topics of some messages, in order. No two in a row are equal.
type Runs []Run

// A Run is a number of messages on one topic.
type Run struct {
	Topic    string
	Messages int
}

// Add returns the runs with more messages at their end.
func (r Runs) Add(more Run) Runs {
	if !r.EndsIn(more.Topic) {
		return append(r, more)
	}
	r[len(r)-1].Messages += more.Messages
	return r
}

// EndsIn reports whether a message on that topic would extend the last run.
func (r Runs) EndsIn(topic string) bool { return len(r) > 0 && r[len(r)-1].Topic == topic }

// AppendHeader begins a batch. In version 1 it adds nothing.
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

// checkHeader moves r past a header, and returns how many messages it announces.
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
