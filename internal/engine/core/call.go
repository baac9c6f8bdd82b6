package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A Call holds the messages of one publish call, which must all go into the same batch.
type Call struct {
	// The messages are in either Payloads or Packed.
	Payloads [][]byte
	Packed   []byte // the messages, already encoded as they will be in a batch

	Runs batch.Runs
	Load
	Keyed *store.Keyed // set if the call has an idempotency key

	// The [Sealer] sets the fields below.
	First uint64    // the seq of the first message
	time  time.Time // zero under protocol version 1
}

// A Load is the size of some messages, in each of the measures that limit a batch.
type Load struct {
	Messages int
	Bytes    int // bytes of payloads and topics; topics count so that a batch's header stays small
	Encoded  int // bytes that the messages take when encoded in a batch
}

// Plus returns the sum of two loads.
func (l Load) Plus(other Load) Load {
	return Load{l.Messages + other.Messages, l.Bytes + other.Bytes, l.Encoded + other.Encoded}
}

// Minus returns l less other, which must be a part of l.
func (l Load) Minus(other Load) Load {
	return Load{l.Messages - other.Messages, l.Bytes - other.Bytes, l.Encoded - other.Encoded}
}

// A Source supplies the calls that have no seq yet. It passes them to the function accept, oldest first, and
// stops when accept returns false. It must never pass a call again once accept has returned true for it. The
// [Sealer] copies what it needs, and does not use a call's memory after the method that was given the Source has
// returned.
type Source func(accept func(*Call) bool)

// callOf turns an entry of the publish queue back into a Call, which shares the entry's memory.
func callOf(entry store.Queued) *Call {
	c := &Call{First: entry.First, time: store.QueueVersion.Time(entry.Plaintext)}
	for topic, payload := range store.QueueVersion.Messages(entry.Plaintext) {
		if !c.Runs.EndsIn(topic) {
			c.Bytes += len(topic)
		}
		c.Runs, c.Load = c.Runs.Add(batch.Run{Topic: topic, Messages: 1}), c.Plus(Load{1, len(payload), batch.Size(payload)})
	}
	c.Packed = entry.Plaintext[len(entry.Plaintext)-c.Encoded:]
	return c
}

// A packer collects calls into one plaintext.
type packer struct {
	calls []*Call
	Load
}

func (p *packer) add(c *Call) { p.calls, p.Load = append(p.calls, c), p.Plus(c.Load) }

func (p *packer) seqs() store.Seqs {
	first := p.calls[0].First
	return store.Seqs{First: first, Last: first + uint64(p.Messages) - 1}
}

// pack encodes the calls as one plaintext, whose time is that of the last call. The returned buffer starts
// with "before" unused bytes and has capacity for "behind" more at its end, so that it can be encrypted in
// place.
func (p *packer) pack(version batch.Version, before, behind int) []byte {
	header := batch.Header{Time: p.calls[len(p.calls)-1].time}
	for _, c := range p.calls {
		for _, run := range c.Runs {
			header.Runs = header.Runs.Add(run)
		}
	}
	start := version.AppendHeader(nil, header)
	buffer := append(make([]byte, before, before+len(start)+p.Encoded+behind), start...)
	for _, c := range p.calls {
		for _, payload := range c.Payloads {
			buffer = batch.Append(buffer, payload)
		}
		buffer = append(buffer, c.Packed...)
	}
	return buffer
}
