package history

import (
	"encoding/binary"
	"fmt"
	"io"

	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
)

// ProtocolID returns the protocol for history, given the group's lasting ID. One protocol serves all of a
// group's epochs.
func ProtocolID(first keys.GroupID) libp2p.ID { return libp2p.ID("/bcrb/history/" + first.String()) }

// A copier has up to numChannels streams to each member. A stream opens with the version and its channel
// number, and then carries one request at a time. With several channels, lists never wait behind ciphertexts,
// and one run can be requested while another is arriving.
const (
	version     = 1
	listChannel = 0 // the other channels are for ciphertexts
	numChannels = 3

	maxAuthors = 1 << 24
	maxEntry   = 5*binary.MaxVarintLen64 + 64
	maxRequest = runBatches * 3 * binary.MaxVarintLen64

	// A run is one request for ciphertexts. It names at most runBatches batches, and its answer stops once it
	// holds runBytes.
	runBatches = 1024
	runBytes   = 1 << 20

	// These values are sent instead of a ciphertext's size, if the server lacks the ciphertext.
	sizePruned = 0
	sizeNotYet = 1
)

// A location names a batch in any member's store.
type location struct {
	author      int
	epoch, slot uint64
}

func appendNumbers(dst []byte, numbers ...uint64) []byte {
	for _, number := range numbers {
		dst = binary.AppendUvarint(dst, number)
	}
	return dst
}

func writeSize(w io.Writer, size int) error {
	_, err := w.Write(binary.BigEndian.AppendUint32(nil, uint32(size)))
	return err
}

func writeRecord(w io.Writer, record []byte) error {
	if err := writeSize(w, len(record)); err != nil {
		return err
	}
	_, err := w.Write(record)
	return err
}

func readSize(r io.Reader, limit int) (int, error) {
	var field [4]byte
	if _, err := io.ReadFull(r, field[:]); err != nil {
		return 0, err
	}
	size := binary.BigEndian.Uint32(field[:])
	if size > uint32(limit) {
		return 0, fmt.Errorf("%w: %d bytes where at most %d fit", codec.ErrMalformed, size, limit)
	}
	return int(size), nil
}

func readBytes(r io.Reader, size int) ([]byte, error) {
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	return data, err
}

func readRecord(r io.Reader, limit int) ([]byte, error) {
	size, err := readSize(r, limit)
	if err != nil {
		return nil, err
	}
	return readBytes(r, size)
}

func encodeRequests(requests []merge.Request) (record []byte) {
	for _, q := range requests {
		record = appendNumbers(record, uint64(q.Author), q.UpTo, uint64(q.Limit))
	}
	return record
}

func decodeRequests(record []byte) (requests []merge.Request, err error) {
	r := codec.NewReader(record)
	for r.More() && len(requests) < keys.MaxMembers {
		q := merge.Request{Author: r.Below(maxAuthors), UpTo: r.Uvarint(), Limit: r.Below(merge.MaxPage + 1)}
		r.Require(q.UpTo > 0 && q.Limit > 0)
		requests = append(requests, q)
	}
	r.Require(len(requests) > 0)
	return requests, r.Finish()
}

func encodePage(p merge.Page) []byte {
	record := appendNumbers(make([]byte, 0, 80*len(p.Entries)), p.Oldest)
	for _, e := range p.Entries {
		record = appendNumbers(record, e.Epoch, e.Slot, e.FirstSeq, uint64(e.Messages), e.Index)
		record = append(append(record, e.Digest[:]...), e.Key[:]...)
	}
	return record
}

func readPage(from io.Reader, q merge.Request) (merge.Page, error) {
	record, err := readRecord(from, binary.MaxVarintLen64+q.Limit*maxEntry)
	if err != nil {
		return merge.Page{}, err
	}
	r := codec.NewReader(record)
	p := merge.Page{Request: q, Oldest: r.Uvarint(), Entries: make([]merge.Entry, 0, min(q.Limit, len(record)/64))}
	for r.More() && len(p.Entries) < q.Limit {
		e := merge.Entry{
			Epoch: r.Uvarint(), Slot: r.Uvarint(), FirstSeq: r.Uvarint(),
			Messages: r.Below(batch.MaxMessages + 1), Index: r.Uvarint(),
		}
		r.Fill(e.Digest[:])
		r.Fill(e.Key[:])
		p.Entries = append(p.Entries, e)
	}
	return p, r.Finish()
}

func encodeLocations(locations []location) (record []byte) {
	for _, l := range locations {
		record = appendNumbers(record, uint64(l.author), l.epoch, l.slot)
	}
	return record
}

func decodeLocations(record []byte) (locations []location, err error) {
	r := codec.NewReader(record)
	for r.More() && len(locations) < runBatches {
		locations = append(locations, location{author: r.Below(maxAuthors), epoch: r.Uvarint(), slot: r.Uvarint()})
	}
	r.Require(len(locations) > 0)
	return locations, r.Finish()
}

// An answer is a member's reply for one batch. It holds the ciphertext, or says that the batch is pruned. If
// it does neither, the member may have the batch later.
type answer struct {
	data   []byte
	pruned bool
}

func writeAnswer(w io.Writer, a answer) error {
	switch {
	case a.data != nil:
		return writeRecord(w, a.data)
	case a.pruned:
		return writeSize(w, sizePruned)
	}
	return writeSize(w, sizeNotYet)
}

func readAnswer(r io.Reader) (answer, error) {
	size, err := readSize(r, wire.MaxCiphertext)
	if err != nil {
		return answer{}, err
	}
	if size == sizePruned || size == sizeNotYet {
		return answer{pruned: size == sizePruned}, nil
	}
	data, err := readBytes(r, size)
	return answer{data: data}, err
}
