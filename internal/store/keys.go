package store

import (
	"encoding/binary"

	"github.com/bcrb-net/bcrb/protocol"
)

// These functions make the keys of the records in Pebble. The first byte of a key gives the kind of record.
// Numbers in keys are big-endian, so that the records sort by them.

func summaryKey() []byte              { return []byte{'M'} }
func membershipKey() []byte           { return []byte{'N'} }
func uncopiedKey() []byte             { return []byte{'U'} }
func migrationKey() []byte            { return []byte{'G'} }
func keptKey(epoch uint64) []byte     { return withNumber([]byte{'F'}, epoch) }
func queueKey(firstSeq uint64) []byte { return withNumber([]byte{'Q'}, firstSeq) }

func idempotencyKey(seq uint64) []byte { return withNumber([]byte{'I'}, seq) }

func segmentKey(number, epoch uint64) []byte {
	return withEpoch(withNumber([]byte{'S'}, number), epoch)
}

// historyKey is the key of a batch's history record. A garbage batch holds no messages, so it has the same
// last index as the batch before it. The ordinal, which is the batch's position among all batches delivered
// here, tells the two apart. A copied batch has ordinal zero.
func historyKey(lastIndex, ordinal, epoch uint64) []byte {
	return withEpoch(withNumber(withNumber(append(make([]byte, 0, 25), 'H'), lastIndex), ordinal), epoch)
}

func authorKey(author int, lastSeq uint64) []byte {
	return withNumber(withNumber(append(make([]byte, 0, 17), 'A'), uint64(author)), lastSeq)
}

// A scope is an epoch's number. Its methods make the keys of the records that belong to that one epoch. Such
// keys start with 'E' and the epoch's number, except in epoch 0, where they have no prefix.
type scope uint64

func (e scope) key(kind byte, rest ...byte) []byte {
	key := make([]byte, 0, 18+len(rest))
	if e > 0 {
		key = withNumber(append(key, 'E'), uint64(e))
	}
	return append(append(key, kind), rest...)
}

// runningKinds lists the kinds of record that are removed when their epoch is deleted.
const runningKinds = "PRLTKB"

func (e scope) protocolKey(key []byte) []byte     { return e.key('P', key...) }
func (e scope) cursorKey(member int) []byte       { return e.key('R', byte(member)) }
func (e scope) logKey(last uint64) []byte         { return withNumber(e.key('L'), last) }
func (e scope) statementKey(number uint64) []byte { return withNumber(e.key('T'), number) }
func (e scope) markKey(member int) []byte         { return e.key('K', byte(member)) }
func (e scope) sealedKey(slot uint64) []byte      { return withNumber(e.key('B'), slot) }

func (e scope) ciphertextKey(s protocol.Slot) []byte {
	return withNumber(e.key('C', byte(s.Sender)), s.Number)
}

// endOfKind returns the first key after all keys that have the same kind and scope as key.
func endOfKind(key []byte) []byte {
	if key[0] == 'E' {
		return scope(numberIn(key, 0)).key(key[9] + 1)
	}
	return []byte{key[0] + 1}
}

func withNumber(key []byte, number uint64) []byte { return binary.BigEndian.AppendUint64(key, number) }

func withEpoch(key []byte, epoch uint64) []byte {
	if epoch == 0 {
		return key
	}
	return withNumber(key, epoch)
}

// numberIn returns the i-th number after a key's first byte, counting from 0. It returns 0 if the key is too
// short.
func numberIn(key []byte, i int) uint64 {
	if len(key) < 9+8*i {
		return 0
	}
	return binary.BigEndian.Uint64(key[1+8*i:])
}

// lastNumberIn returns the number with which a key ends.
func lastNumberIn(key []byte) uint64 { return numberIn(key[max(len(key)-9, 0):], 0) }

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, number := range numbers {
		b = binary.AppendUvarint(b, number)
	}
	return b
}
