package signing

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// ProtocolID returns the protocol for signing, given the group's lasting ID. One protocol serves all epochs.
func ProtocolID(first keys.GroupID) protocol.ID { return protocol.ID("/bcrb/sign/" + first.String()) }

// A kind is the first byte of a request. A stream carries one request and its answer.
type kind byte

const (
	askPage    kind = 1 + iota // sign the statement of a page
	askProof                   // sign the statement of one message
	askMessage                 // like askProof, and send the message too
	askChain                   // send ended epochs with their successions
)

const (
	maxRequest = 32 << 10
	maxAuthors = 1 << 24
	maxLink    = 64 << 10
)

func (k kind) maxAnswer() int {
	switch k {
	case askMessage:
		return batch.MaxBytes + 1<<10
	case askChain:
		return (maxLinks + 1) * maxLink
	}
	return 1 + len(signed.Signature{})
}

// A request never holds a hash or a text. The signer works those out for itself.
type request struct {
	kind kind
	// epoch is the number of the epoch that is to vouch. In askChain, it is the asker's oldest whole epoch,
	// and no other field is set.
	epoch     uint64
	epochID   keys.GroupID
	pageEpoch uint64 // the epoch that a page's messages lie in
	leading   bool   // the page is charged to the asker's leading budget
	topics    topic.Filter
	ranges    []seqRange // by rising author
}

// A seqRange is one author's messages with a seq above after and up to last. It may be empty only in a page
// of an ordered epoch.
type seqRange struct {
	author      int
	after, last uint64
}

func (q request) encode() []byte {
	b := binary.AppendUvarint([]byte{byte(q.kind)}, q.epoch)
	if q.kind == askChain {
		return b
	}
	b = append(b, q.epochID[:]...)
	if q.kind == askPage {
		var leading byte
		if q.leading {
			leading = 1
		}
		b = binary.AppendUvarint(append(binary.AppendUvarint(b, q.pageEpoch), leading), uint64(len(q.topics)))
		for _, pattern := range q.topics {
			b = append(append(b, byte(len(pattern))), pattern...)
		}
	}
	for _, r := range q.ranges {
		b = binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(b, uint64(r.author)), r.after), r.last)
	}
	return b
}

func decodeRequest(record []byte) (request, error) {
	r := codec.NewReader(record)
	q := request{kind: kind(r.Byte()), epoch: r.Uvarint()}
	r.Require(q.kind >= askPage && q.kind <= askChain)
	if q.kind == askChain {
		return q, r.Finish()
	}
	r.Fill(q.epochID[:])
	if q.kind == askPage {
		q.pageEpoch, q.leading = r.Uvarint(), r.Below(2) == 1
		for range r.Below(maxPatterns + 1) {
			q.topics = append(q.topics, string(r.Bytes(int(r.Byte()))))
		}
		r.Require(q.pageEpoch <= q.epoch && q.topics.Check() == nil)
	}
	for previous := -1; r.More() && len(q.ranges) < keys.MaxMembers; {
		next := seqRange{author: r.Below(maxAuthors), after: r.Uvarint(), last: r.Uvarint()}
		r.Require(next.author > previous && next.after <= next.last)
		q.ranges, previous = append(q.ranges, next), next.author
	}
	r.Require(q.kind == askPage || len(q.ranges) == 1 && q.ranges[0].last == q.ranges[0].after+1)
	return q, r.Finish()
}

// A refusal is the first and only byte of an answer that has no signature. Any other answer begins with 0.
type refusal byte

const (
	errMalformed  refusal = 1 + iota // or over a limit, or of a kind that this release does not know
	errOtherEpoch                    // the signer does not run the epoch that is to vouch
	errBehind                        // it has not delivered the range yet
	errCopying                       // it may have the range once it has copied more history
	errPruned
)

// Error completes a sentence that begins with the names of members and a colon.
func (r refusal) Error() string {
	switch r {
	case errOtherEpoch:
		return "in another epoch"
	case errBehind:
		return "not that far yet"
	case errCopying:
		return "still copying the history"
	case errPruned:
		return "no longer kept there"
	}
	return "refused the request"
}

// appendMessage appends what the answer to askMessage has after the signature.
func appendMessage(b []byte, m proof.Message) []byte {
	if m.GroupIndex != 0 {
		b = binary.AppendUvarint(b, m.GroupIndex)
	}
	var micros uint64
	if !m.Time.IsZero() {
		micros = uint64(m.Time.UnixMicro())
	}
	return append(append(append(binary.AppendUvarint(b, micros), byte(len(m.Topic))), m.Topic...), m.Data...)
}

// decodeSignature reads an answer after its first byte. For askMessage it also returns the message's time,
// topic and bytes, and its index if ordered says that the message lies in an ordered epoch.
func decodeSignature(k kind, ordered bool, body []byte) (signature signed.Signature, m proof.Message, err error) {
	r := codec.NewReader(body)
	r.Fill(signature[:])
	if k == askMessage {
		if ordered {
			m.GroupIndex = r.Uvarint()
			r.Require(m.GroupIndex > 0 && m.GroupIndex <= signed.MaxNumber)
		}
		micros := r.Uvarint()
		m.Topic, m.Data = string(r.Bytes(int(r.Byte()))), r.Rest()
		r.Require(micros <= signed.MaxNumber && topic.Valid(m.Topic))
		if micros > 0 {
			m.Time = time.UnixMicro(int64(micros)).UTC()
		}
	}
	return signature, m, r.Finish()
}

// A chainAnswer is the answer to askChain, after its first byte.
type chainAnswer struct {
	finalBelow uint64   // as in change.ChainWait
	links      [][]byte // each like a file of the chain
}

func (a chainAnswer) append(b []byte) []byte {
	b = binary.AppendUvarint(b, a.finalBelow)
	for _, link := range a.links {
		b = append(binary.AppendUvarint(b, uint64(len(link))), link...)
	}
	return b
}

func decodeChainAnswer(body []byte) (chainAnswer, error) {
	r := codec.NewReader(body)
	a := chainAnswer{finalBelow: r.Uvarint()}
	for r.More() && len(a.links) < maxLinks {
		a.links = append(a.links, r.Bytes(r.Below(maxLink+1)))
	}
	return a, r.Finish()
}

// writeRecord makes one write, so that a request travels together with the negotiation of its stream.
func writeRecord(w io.Writer, record []byte) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(record)), uint32(len(record))), record...))
	return err
}

func readRecord(r io.Reader, limit int) ([]byte, error) {
	var field [4]byte
	if _, err := io.ReadFull(r, field[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(field[:])
	if size == 0 || size > uint32(limit) {
		return nil, fmt.Errorf("%w: %d bytes where 1 to %d fit", codec.ErrMalformed, size, limit)
	}
	record := make([]byte, size)
	_, err := io.ReadFull(r, record)
	return record, err
}

// The reasons, other than a refusal, why a member has not signed. They are worded like refusals.
var (
	errSilent  = errors.New("no answer")
	errOffline = errors.New("offline")
	errOld     = errors.New("too old a release to sign, and must be upgraded")
	errWrong   = errors.New("gave a false signature")
)
