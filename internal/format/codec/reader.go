// Package codec reads the fields of a binary record without ever running past
// its end.
package codec

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed means that a record was cut short, too long or out of range.
var ErrMalformed = errors.New("malformed record")

// A Reader reads a record field by field. After the first bad field, every read returns zero. So a caller
// need only check for an error once, with Finish.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader reads from data.
func NewReader(data []byte) *Reader { return &Reader{rest: data} }

// Bytes returns the next n bytes without copying them.
func (r *Reader) Bytes(n int) []byte {
	r.Require(n >= 0 && n <= len(r.rest))
	if r.failed {
		return nil
	}
	field := r.rest[:n:n]
	r.rest = r.rest[n:]
	return field
}

// Fill copies the next len(dst) bytes into dst.
func (r *Reader) Fill(dst []byte) { copy(dst, r.Bytes(len(dst))) }

// Byte reads one byte.
func (r *Reader) Byte() byte {
	var b [1]byte
	r.Fill(b[:])
	return b[0]
}

// Bool reads a byte that must be 0 or 1.
func (r *Reader) Bool() bool { return r.Below(2) == 1 }

// Uint64 reads eight big-endian bytes.
func (r *Reader) Uint64() uint64 {
	var b [8]byte
	r.Fill(b[:])
	return binary.BigEndian.Uint64(b[:])
}

// Uvarint reads a base-128 varint in its shortest form.
func (r *Reader) Uvarint() uint64 {
	value, size := binary.Uvarint(r.rest)
	r.Require(size == 1 || size > 1 && r.rest[size-1] != 0)
	if r.failed {
		return 0
	}
	r.rest = r.rest[size:]
	return value
}

// Below reads a varint that must be less than limit.
func (r *Reader) Below(limit int) int {
	value := r.Uvarint()
	r.Require(value < uint64(limit))
	if r.failed {
		return 0
	}
	return int(value)
}

// Require makes the record malformed unless ok holds.
func (r *Reader) Require(ok bool) { r.failed = r.failed || !ok }

// More reports whether bytes remain and no field has been bad so far.
func (r *Reader) More() bool { return !r.failed && len(r.rest) > 0 }

// Rest consumes and returns whatever remains.
func (r *Reader) Rest() []byte { return r.Bytes(len(r.rest)) }

// Finish returns ErrMalformed if a field was bad or if bytes are left over.
func (r *Reader) Finish() error {
	if r.failed || len(r.rest) > 0 {
		return ErrMalformed
	}
	return nil
}

// AppendBool appends what Reader.Bool reads.
func AppendBool(dst []byte, value bool) []byte {
	if value {
		return append(dst, 1)
	}
	return append(dst, 0)
}
