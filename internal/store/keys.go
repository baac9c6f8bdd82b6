package store

import (
	"encoding/binary"

	"github.com/bcrb-net/bcrb/protocol"
)

// The first byte of a key tells the kind of record. Numbers are big-endian, so
// records sort by them.

func summaryKey() []byte              { return []byte{'M'} }
func protocolKey(key []byte) []byte   { return append([]byte{'P'}, key...) }
func cursorKey(member int) []byte     { return []byte{'R', byte(member)} }
func logKey(last uint64) []byte       { return withNumber([]byte{'L'}, last) }
func segmentKey(number uint64) []byte { return withNumber([]byte{'S'}, number) }

func ciphertextKey(s protocol.Slot) []byte { return withNumber([]byte{'C', byte(s.Sender)}, s.Number) }

// A garbage batch has the same last index as the batch before it. The ordinal, its
// place among all delivered batches, tells them apart.
func historyKey(lastIndex, ordinal uint64) []byte {
	return withNumber(withNumber([]byte{'H'}, lastIndex), ordinal)
}

func withNumber(key []byte, number uint64) []byte { return binary.BigEndian.AppendUint64(key, number) }

// numberIn returns the i-th number of a key that has nothing else after its kind.
func numberIn(key []byte, i int) uint64 {
	if len(key) < 9+8*i {
		return 0
	}
	return binary.BigEndian.Uint64(key[1+8*i:])
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, number := range numbers {
		b = binary.AppendUvarint(b, number)
	}
	return b
}
