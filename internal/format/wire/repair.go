package wire

import (
	"bufio"
	"encoding/binary"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

// MaxQueries bounds one repair request.
const MaxQueries = 256

const querySize = slotSize + len(protocol.Digest{})

// A Query asks for the digest in a peer's READY for a slot. If Ciphertext is not zero, it also asks for the
// ciphertext with that digest.
type Query struct {
	Slot       protocol.Slot
	Ciphertext protocol.Digest
}

// AppendQueries appends a repair request, which follows a greeting.
func AppendQueries(b []byte, queries []Query) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(queries)))
	for _, q := range queries {
		b = append(appendSlot(b, q.Slot), q.Ciphertext[:]...)
	}
	return b
}

// ReadQueries reads what AppendQueries wrote.
func ReadQueries(r *bufio.Reader, members int) ([]Query, error) {
	b, err := next(r, 2)
	if err != nil {
		return nil, err
	}
	count := binary.BigEndian.Uint16(b)
	if count == 0 || count > MaxQueries {
		return nil, malformed("repair request with %d queries", uint64(count))
	}
	queries := make([]Query, count)
	for i := range queries {
		if b, err = next(r, querySize); err != nil {
			return nil, err
		}
		fields := codec.NewReader(b)
		queries[i].Slot = readSlot(fields, members)
		fields.Fill(queries[i].Ciphertext[:])
		if fields.Finish() != nil {
			return nil, malformed("query for a slot that cannot exist, of member %d", uint64(b[0]))
		}
	}
	return queries, nil
}

// AppendAnswer appends the answer to one query. It holds the digest in our READY (zero if there is none), and
// the length of the ciphertext that follows (zero if none does).
func AppendAnswer(b []byte, ready protocol.Digest, ciphertextLength int) []byte {
	return binary.BigEndian.AppendUint32(append(b, ready[:]...), uint32(ciphertextLength))
}

// ReadAnswer reads the answer to q, with its ciphertext.
func ReadAnswer(r *bufio.Reader, q Query) (ready protocol.Digest, ciphertext []byte, err error) {
	b, err := next(r, len(ready)+4)
	if err != nil {
		return ready, nil, err
	}
	length := binary.BigEndian.Uint32(b[copy(ready[:], b):])
	limit := MaxCiphertext
	if q.Ciphertext == (protocol.Digest{}) {
		limit = 0
	}
	ciphertext, err = readCiphertext(r, length, limit)
	return ready, ciphertext, err
}
