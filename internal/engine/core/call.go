package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A Call is a run of our messages that must go into one batch.
type Call struct {
	// The messages are in one of these two.
	Payloads [][]byte
	Packed   []byte // encoded as in a batch

	Runs batch.Runs
	Load
	Keyed *store.Keyed // set if the call has an idempotency key

	// The [Sealer] assigns these.
	First uint64    // the seq of the first message
	time  time.Time // zero under protocol version 1
}

// A Load measures some messages against the limits of a batch.
type Load struct {
	Messages int
	Bytes    int // of the payloads and their topics; counting topics keeps the header of a batch small
	Encoded  int // of the messages in a batch
}

// Plus returns the sum of two loads.
func (l Load) Plus(other Load) Load {
	return Load{l.Messages + other.Messages, l.Bytes + other.Bytes, l.Encoded + other.Encoded}
}

// Minus returns what is left of a load without a part of it.
func (l Load) Minus(other Load) Load {
	return Load{l.Messages - other.Messages, l.Bytes - other.Bytes, l.Encoded - other.Encoded}
}

// A Source gives up the calls that have no seq yet, oldest first, until accept refuses one.
// The memory of a call is not used once the [Sealer]'s method has returned.
type Source func(accept func(*Call) bool)

// callOf describes an entry of the publish queue, and shares its memory.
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

// pack returns a buffer with the plaintext after some free bytes, and with capacity for more bytes behind it.
// The plaintext has the time of its last call.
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
