package keys

import (
	"encoding/binary"

	"github.com/gtank/ristretto255"
)

// Functions with "Public" in their name take time that depends on their
// arguments, and must never be given a secret.

type (
	point  = ristretto255.Element
	scalar = ristretto255.Scalar
)

var (
	generator        = ristretto255.NewElement().Base() // G
	encodedGenerator = encodePoint(generator)

	// secondGenerator is H. It comes from a hash, so nobody knows its logarithm.
	secondGenerator = func() *point {
		wide := tagGenerator.wideHash()
		return ristretto255.NewElement().FromUniformBytes(wide[:])
	}()
)

func mul(s *scalar, p *point) *point { return ristretto255.NewElement().ScalarMult(s, p) }

func mulBase(s *scalar) *point { return ristretto255.NewElement().ScalarBaseMult(s) }

// sumPublic returns the sum of each scalar times its point.
func sumPublic(scalars []*scalar, points []*point) *point {
	return ristretto255.NewElement().VarTimeMultiScalarMult(scalars, points)
}

func equal(p, q *point) bool { return p.Equal(q) == 1 }

func isIdentity(p *point) bool { return equal(p, ristretto255.NewElement()) }

func encodePoint(p *point) (b [32]byte) {
	p.Encode(b[:0])
	return b
}

func decodePoint(b []byte) (*point, bool) {
	p := ristretto255.NewElement()
	return p, p.Decode(b) == nil
}

// decodeScalar takes exactly 32 bytes.
func decodeScalar(b []byte) (*scalar, bool) {
	s := ristretto255.NewScalar()
	return s, s.Decode(b) == nil
}

func scalarOf(v uint64) *scalar {
	var b [32]byte
	binary.LittleEndian.PutUint64(b[:], v)
	s, _ := decodeScalar(b[:]) // 64 bits are always below the group's order
	return s
}

// A table holds multiples of a fixed point P, so that multiplying it needs no
// doublings: table[i][d] is d·16^i·P.
type table [64][16]point

func newTable(p *point) *table {
	t := new(table)
	step := *p
	for i := range t {
		t[i][0].Zero()
		for d := 1; d < 16; d++ {
			t[i][d].Add(&t[i][d-1], &step)
		}
		step.Add(&t[i][15], &step)
	}
	return t
}

func (t *table) mulPublic(s *scalar) *point {
	sum := ristretto255.NewElement()
	for i, b := range s.Encode(make([]byte, 0, 32)) {
		sum.Add(sum, &t[2*i][b&15])
		sum.Add(sum, &t[2*i+1][b>>4])
	}
	return sum
}
