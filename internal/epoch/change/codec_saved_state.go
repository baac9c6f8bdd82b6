package change

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

const savedStateHeading = "bcrb changes 1\n"

// EncodeSavedState returns the saved state as it is written to disk.
func (c *Codec) EncodeSavedState(l *SavedState) []byte {
	b := append(append([]byte(savedStateHeading), l.epoch[:]...), l.approved[:]...)
	b = codec.AppendBool(codec.AppendBool(b, l.contested), l.dismissed)
	if l.dismissed {
		b = append(b, l.winner[:]...)
	}
	numbers := []uint64{seconds(l.approvedAt), seconds(l.quietUntil), l.renewals, l.lastSeq, l.ended, uint64(len(l.unsettled))}
	for _, number := range append(append(numbers, l.unsettled...), uint64(len(l.pastNewcomers))) {
		b = binary.AppendUvarint(b, number)
	}
	for _, id := range l.pastNewcomers {
		b = appendSized(b, []byte(id))
	}
	for _, s := range l.successors {
		b = codec.AppendBool(codec.AppendBool(c.appendProof(b, s.Proof), s.dealt), s.confirmation != nil)
		if s.confirmation != nil {
			b = append(b, s.confirmation.Signature[:]...)
		}
	}
	sum := sha256.Sum256(b)
	return append(b, sum[:]...)
}

func seconds(t time.Time) uint64 { return uint64(max(t.Unix(), 0)) }

// DecodeSavedState reads what EncodeSavedState wrote.
func (c *Codec) DecodeSavedState(data []byte) (*SavedState, error) {
	end := max(len(data)-sha256.Size, 0)
	body, known := bytes.CutPrefix(data[:end], []byte(savedStateHeading))
	if sum := sha256.Sum256(data[:end]); !bytes.Equal(sum[:], data[end:]) {
		return nil, errors.New("it is damaged")
	} else if !known {
		return nil, errors.New("another version of bcrb wrote it")
	}
	r, l := codec.NewReader(body), new(SavedState)
	r.Fill(l.epoch[:])
	r.Fill(l.approved[:])
	l.contested, l.dismissed = r.Bool(), r.Bool()
	if l.dismissed {
		r.Fill(l.winner[:])
	}
	l.approvedAt, l.quietUntil = time.Unix(int64(r.Uvarint()), 0), time.Unix(int64(r.Uvarint()), 0)
	l.renewals, l.lastSeq, l.ended = r.Uvarint(), r.Uvarint(), r.Uvarint()
	for range r.Below(len(body)) {
		epoch := r.Uvarint()
		r.Require(epoch < l.ended)
		l.unsettled = append(l.unsettled, epoch)
	}
	for range r.Below(maxPastNewcomers + 1) {
		l.pastNewcomers = append(l.pastNewcomers, peer.ID(readSized(r)))
	}
	for r.More() {
		p, err := c.readProof(r)
		if err != nil {
			return nil, err
		}
		s := &successor{Proof: p, dealt: r.Bool()}
		if r.Bool() {
			s.confirmation = &Confirmation{Successor: p.Group.ID()}
			r.Fill(s.confirmation.Signature[:])
		}
		l.successors = append(l.successors, s)
	}
	return l, r.Finish()
}
