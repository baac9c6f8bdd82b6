package bootstrap

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/keys"
)

const (
	recordDomain        = "bcrb/v1/address-record"
	recordHeaderSize    = 1 + 8 + 1 + 1 // member, serial, flags, number of addresses
	recordSignatureSize = 64
	flagRelay           = 1
)

var errBadRecord = errors.New("bad address record")

// A record is an address record: a member's signed list of the addresses at which it can be dialled. The zero
// value means that there is no record.
type record struct {
	member int
	serial uint64 // a record with a higher serial replaces one with a lower
	relay  bool
	addrs  []ma.Multiaddr
	signed []byte // the encoding, signature last
}

// sign returns a copy of r with the field signed filled in.
func (r record) sign(id *keys.Identity, group *keys.Group) (record, error) {
	var flags byte
	if r.relay {
		flags = flagRelay
	}
	body := binary.BigEndian.AppendUint64([]byte{byte(r.member)}, r.serial)
	body = append(body, flags, byte(len(r.addrs)))
	for _, a := range r.addrs {
		body = appendSized(body, a.Bytes())
	}
	signature, err := id.PrivKey().Sign(recordStatement(group, body))
	if err != nil {
		return record{}, fmt.Errorf("sign our addresses: %w", err)
	}
	r.signed = append(body, signature...)
	return r, nil
}

func recordStatement(group *keys.Group, body []byte) []byte {
	id := group.ID()
	return slices.Concat([]byte(recordDomain), id[:], body)
}

// peekRecord returns the member and the serial of an encoded record, without checking its signature.
func peekRecord(group *keys.Group, data []byte) (member int, serial uint64, err error) {
	if len(data) < recordHeaderSize+recordSignatureSize || len(data) > maxRecordSize {
		return 0, 0, fmt.Errorf("%w: %d bytes long", errBadRecord, len(data))
	}
	member = int(data[0])
	if member >= group.Size() {
		return 0, 0, fmt.Errorf("%w: no member %d", errBadRecord, member)
	}
	return member, binary.BigEndian.Uint64(data[1:]), nil
}

// parseRecord returns the record in data if its member signed it for this group.
func parseRecord(group *keys.Group, data []byte) (record, error) {
	member, serial, err := peekRecord(group, data)
	if err != nil {
		return record{}, err
	}
	body, signature := data[:len(data)-recordSignatureSize], data[len(data)-recordSignatureSize:]
	key, err := group.Member(member).ID.ExtractPublicKey()
	if err != nil {
		return record{}, err
	}
	if ok, _ := key.Verify(recordStatement(group, body), signature); !ok {
		return record{}, fmt.Errorf("%w: not signed by %s for this group", errBadRecord, group.Member(member).Name)
	}
	flags, count := body[recordHeaderSize-2], int(body[recordHeaderSize-1])
	addrs, err := parseAddrs(body[recordHeaderSize:], count)
	if err != nil {
		return record{}, fmt.Errorf("%w: %w", errBadRecord, err)
	}
	return record{member, serial, flags&flagRelay != 0, addrs, slices.Clone(data)}, nil
}

func parseAddrs(data []byte, count int) ([]ma.Multiaddr, error) {
	if count > maxRecordAddrs {
		return nil, fmt.Errorf("%d addresses", count)
	}
	var addrs []ma.Multiaddr
	r := bytes.NewReader(data)
	for range count {
		encoded, err := readSized(r, maxAddrSize)
		if err != nil {
			return nil, err
		}
		// Skip an address that does not parse. A later release may list a transport that this one does not
		// know.
		if a, err := ma.NewMultiaddrBytes(encoded); err == nil {
			addrs = append(addrs, a)
		}
	}
	if r.Len() > 0 {
		return nil, errors.New("trailing bytes")
	}
	return addrs, nil
}

func appendSized(dst, data []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(data))), data...)
}

// readSized reads what appendSized wrote. It returns io.EOF only at a clean end.
func readSized(r io.Reader, limit int) ([]byte, error) {
	var prefix [2]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(prefix[:]))
	if size > limit {
		return nil, fmt.Errorf("%d bytes where at most %d belong", size, limit)
	}
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return data, err
}

// readRecords passes each record in r to take, up to one for each member.
func readRecords(r io.Reader, members int, take func([]byte) error) error {
	for range members {
		data, err := readSized(r, maxRecordSize)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = take(data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
