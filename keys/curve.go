package keys

import (
	"encoding/binary"
	"math/big"
	"slices"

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
	encodedSecondGenerator = encodePoint(secondGenerator)

	// order is the number of points, a prime.
	order, _ = new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
)

func mul(s *scalar, p *point) *point { return ristretto255.NewElement().ScalarMult(s, p) }

func mulBase(s *scalar) *point { return ristretto255.NewElement().ScalarBaseMult(s) }

// sumPublic returns the sum of each scalar times its point.
func sumPublic(scalars []*scalar, points []*point) *point {
	return ristretto255.NewElement().VarTimeMultiScalarMult(scalars, points)
}

// shortBits is the length of multiplier up to which plain doubling and adding
// beats sumPublic, which builds tables and always doubles 256 times.
const shortBits = 48

// sumIntegersPublic is sumPublic for integers of either sign. It takes less time
// the shorter they are.
func sumIntegersPublic(factors []*big.Int, points []*point) *point {
	length := 0
	sizes, signed := make([]*big.Int, len(factors)), slices.Clone(points)
	for i, f := range factors {
		length, sizes[i] = max(length, f.BitLen()), new(big.Int).Abs(f)
		if f.Sign() < 0 {
			signed[i] = ristretto255.NewElement().Negate(points[i])
		}
	}
	if length > shortBits {
		scalars := make([]*scalar, len(sizes))
		for i, size := range sizes {
			scalars[i] = reducePublic(size)
		}
		return sumPublic(scalars, signed)
	}
	sum := ristretto255.NewElement()
	for bit := length - 1; bit >= 0; bit-- {
		sum.Add(sum, sum)
		for i, size := range sizes {
			if size.Bit(bit) == 1 {
				sum.Add(sum, signed[i])
			}
		}
	}
	return sum
}

func reducePublic(v *big.Int) *scalar {
	b := new(big.Int).Mod(v, order).FillBytes(make([]byte, 32))
	slices.Reverse(b)
	s, _ := decodeScalar(b) // it is below the order
	return s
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
