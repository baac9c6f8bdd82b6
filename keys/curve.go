package keys

import (
	"math/big"
	"slices"
	"sync"

	"github.com/oasisprotocol/curve25519-voi/curve"
	curvescalar "github.com/oasisprotocol/curve25519-voi/curve/scalar"
)

// Functions with "Public" in their name do not run in constant time, so they must never be given a secret.

type (
	// The zero value of a point is not the identity element, and compares equal to every point. Use newPoint.
	point  = curve.RistrettoPoint
	scalar = curvescalar.Scalar

	// A table holds precomputed multiples of one point. It makes multiplying that point four times as fast,
	// still in constant time.
	table = curve.RistrettoBasepointTable
	// An expandedPoint holds the few precomputed multiples of a point that sumOfTwoPublic needs.
	expandedPoint = curve.ExpandedRistrettoPoint
)

var (
	generator        = curve.RISTRETTO_BASEPOINT_POINT // G
	encodedGenerator = encodePoint(generator)

	// secondGenerator is called H in formulas. It is derived from a hash, so nobody knows its discrete
	// logarithm to the base G.
	secondGenerator         = uniformPoint(tagGenerator.wideHash())
	encodedSecondGenerator  = encodePoint(secondGenerator)
	expandedSecondGenerator = expand(secondGenerator)
	secondGeneratorTable    = lazyTable(secondGenerator)

	// order is the number of points in the group, which is a prime.
	order, _ = new(big.Int).SetString("1000000000000000000000000000000014def9dea2f79cd65812631a5cf5d3ed", 16)
)

// newPoint returns the identity element.
func newPoint() *point { return curve.NewRistrettoPoint() }

func expand(p *point) *expandedPoint { return curve.NewExpandedRistrettoPoint(p) }

func lazyTable(p *point) func() *table {
	return sync.OnceValue(func() *table { return curve.NewRistrettoBasepointTable(p) })
}

func mul(s *scalar, p *point) *point { return new(point).Mul(p, s) }

func mulTable(s *scalar, t *table) *point { return new(point).MulBasepoint(t, s) }

func mulBase(s *scalar) *point { return mulTable(s, curve.RISTRETTO_BASEPOINT_TABLE) }

func mulPublic(s *scalar, p *point) *point { return sumWithBasePublic(s, p, new(scalar)) }

// sumWithBasePublic returns aP + bG.
func sumWithBasePublic(a *scalar, p *point, b *scalar) *point {
	return new(point).DoubleScalarMulBasepointVartime(a, p, b)
}

// sumOfTwoPublic returns aP + bQ.
func sumOfTwoPublic(a *scalar, p *point, b *scalar, q *expandedPoint) *point {
	return new(point).ExpandedMultiscalarMulVartime([]*scalar{b}, []*expandedPoint{q}, []*scalar{a}, []*point{p})
}

func equal(p, q *point) bool { return p.Equal(q) == 1 }

func encodePoint(p *point) [32]byte {
	var b curve.CompressedRistretto
	return *b.SetRistrettoPoint(p)
}

// decodePoint accepts only canonical encodings, including that of the identity element. It does not use the
// library's UnmarshalBinary, which reads input of any wrong length as the identity element.
func decodePoint(b []byte) (*point, bool) {
	if len(b) != curve.CompressedPointSize {
		return nil, false
	}
	p, err := new(point).SetCompressed((*curve.CompressedRistretto)(b))
	return p, err == nil
}

func uniformPoint(wide [64]byte) *point {
	p, _ := new(point).SetUniformBytes(wide[:]) // only a wrong length fails
	return p
}

func encodeScalar(s *scalar) (b [32]byte) {
	_ = s.ToBytes(b[:]) // only a wrong length fails
	return b
}

// decodeScalar accepts only 32 bytes that encode a number below the order.
func decodeScalar(b []byte) (*scalar, bool) {
	s, err := new(scalar).SetCanonicalBytes(b)
	return s, err == nil
}

func uniformScalar(wide [64]byte) *scalar {
	s, _ := new(scalar).SetBytesModOrderWide(wide[:]) // only a wrong length fails
	return s
}

func scalarOf(v uint64) *scalar { return new(scalar).SetUint64(v) }

// invertPublic returns 1/v modulo the order. The order must not divide v.
func invertPublic(v *big.Int) *scalar {
	b := new(big.Int).ModInverse(v, order).FillBytes(make([]byte, 32))
	slices.Reverse(b)
	s, _ := decodeScalar(b) // cannot fail: b is below the order
	return s
}
