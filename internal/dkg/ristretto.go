package dkg

import (
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"io"
	"math/bits"

	"github.com/drand/kyber"
	"github.com/oasisprotocol/curve25519-voi/curve"
	curvescalar "github.com/oasisprotocol/curve25519-voi/curve/scalar"
)

// elementSize is the length of an encoded point or scalar.
const elementSize = 32

// ristretto adapts ristretto255 to kyber's Group interface.
type ristretto struct{}

func (ristretto) String() string       { return "ristretto255" }
func (ristretto) ScalarLen() int       { return elementSize }
func (ristretto) PointLen() int        { return elementSize }
func (ristretto) Scalar() kyber.Scalar { return new(scalar) }
func (ristretto) Point() kyber.Point   { return new(point).Null() }

type scalar struct {
	v curvescalar.Scalar
	// public equals v if SetInt64 made the scalar, and is 0 otherwise. kyber uses SetInt64 only for members'
	// numbers, which are not secret, so Mul need not use constant time for them.
	public uint64
}

func scalarOf(s kyber.Scalar) *curvescalar.Scalar { return &s.(*scalar).v }

// set stores the result of every operation. Each operation computes its result in a new value and then calls set,
// so s may also be one of the operands. set also resets s.public.
func (s *scalar) set(v *curvescalar.Scalar) kyber.Scalar {
	*s = scalar{v: *v}
	return s
}

func (s *scalar) Equal(t kyber.Scalar) bool       { return s.v.Equal(scalarOf(t)) == 1 }
func (s *scalar) Set(t kyber.Scalar) kyber.Scalar { return s.set(scalarOf(t)) }
func (s *scalar) Clone() kyber.Scalar             { return new(scalar).Set(s) }
func (s *scalar) Zero() kyber.Scalar              { return s.set(curvescalar.New()) }
func (s *scalar) One() kyber.Scalar               { return s.SetInt64(1) }

func (s *scalar) Add(a, b kyber.Scalar) kyber.Scalar {
	return s.set(curvescalar.New().Add(scalarOf(a), scalarOf(b)))
}

func (s *scalar) Sub(a, b kyber.Scalar) kyber.Scalar {
	return s.set(curvescalar.New().Sub(scalarOf(a), scalarOf(b)))
}

func (s *scalar) Mul(a, b kyber.Scalar) kyber.Scalar {
	return s.set(curvescalar.New().Mul(scalarOf(a), scalarOf(b)))
}

func (s *scalar) Div(a, b kyber.Scalar) kyber.Scalar {
	return s.Mul(a, new(scalar).Inv(b))
}

func (s *scalar) Neg(a kyber.Scalar) kyber.Scalar {
	return s.set(curvescalar.New().Neg(scalarOf(a)))
}

func (s *scalar) Inv(a kyber.Scalar) kyber.Scalar {
	return s.set(curvescalar.New().Invert(scalarOf(a)))
}

func (s *scalar) SetInt64(v int64) kyber.Scalar {
	if v < 0 {
		return s.Neg(s.SetBytes(binary.LittleEndian.AppendUint64(nil, -uint64(v))))
	}
	s.SetBytes(binary.LittleEndian.AppendUint64(nil, uint64(v)))
	s.public = uint64(v)
	return s
}

// SetBytes reduces a little-endian number of at most 64 bytes.
func (s *scalar) SetBytes(b []byte) kyber.Scalar {
	var wide [2 * elementSize]byte
	copy(wide[:len(b)], b)
	v, _ := curvescalar.NewFromBytesModOrderWide(wide[:]) // only a wrong length fails
	return s.set(v)
}

func (s *scalar) Pick(rand cipher.Stream) kyber.Scalar { return s.SetBytes(uniformBytes(rand)) }

// String hides the value, since most scalars here are secrets.
func (s *scalar) String() string                         { return "scalar" }
func (s *scalar) MarshalSize() int                       { return elementSize }
func (s *scalar) MarshalBinary() ([]byte, error)         { return s.encode(), nil }
func (s *scalar) MarshalTo(w io.Writer) (int, error)     { return w.Write(s.encode()) }
func (s *scalar) UnmarshalFrom(r io.Reader) (int, error) { return readElement(s, r) }

func (s *scalar) encode() []byte {
	b, _ := s.v.MarshalBinary() // it never fails
	return b
}

func (s *scalar) UnmarshalBinary(b []byte) error {
	v, err := curvescalar.NewFromCanonicalBytes(b)
	if err != nil {
		return err
	}
	s.set(v)
	return nil
}

// The zero value of a point compares equal to every point, so use it only as the receiver of an operation.
type point struct{ v curve.RistrettoPoint }

func pointOf(p kyber.Point) *curve.RistrettoPoint { return &p.(*point).v }

func (p *point) set(v *curve.RistrettoPoint) kyber.Point {
	p.v = *v
	return p
}

func (p *point) Equal(q kyber.Point) bool         { return p.v.Equal(pointOf(q)) == 1 }
func (p *point) Set(q kyber.Point) kyber.Point    { return p.set(pointOf(q)) }
func (p *point) Clone() kyber.Point               { return &point{p.v} }
func (p *point) Null() kyber.Point                { return p.set(p.v.Identity()) }
func (p *point) Base() kyber.Point                { return p.set(curve.RISTRETTO_BASEPOINT_POINT) }
func (p *point) Add(a, b kyber.Point) kyber.Point { return p.set(p.v.Add(pointOf(a), pointOf(b))) }
func (p *point) Sub(a, b kyber.Point) kyber.Point { return p.set(p.v.Sub(pointOf(a), pointOf(b))) }
func (p *point) Neg(a kyber.Point) kyber.Point    { return p.set(p.v.Neg(pointOf(a))) }

// Mul sets p to s·q, where a nil q is the base point.
func (p *point) Mul(s kyber.Scalar, q kyber.Point) kyber.Point {
	k := s.(*scalar)
	switch {
	case q == nil:
		return p.set(p.v.MulBasepoint(curve.RISTRETTO_BASEPOINT_TABLE, &k.v))
	case k.public != 0:
		return p.mulPublic(k.public, *pointOf(q))
	default:
		return p.set(p.v.Mul(pointOf(q), &k.v))
	}
}

// mulPublic sets p to k·q, by doubling and adding. k must not be 0. It must not be secret either, because the
// time taken depends on it. This function speeds up the check of a deal, which needs one multiplication by the
// member's number for each coefficient. That number has at most 8 bits, whereas a general scalar has 253.
func (p *point) mulPublic(k uint64, q curve.RistrettoPoint) kyber.Point {
	p.v = q
	for bit := bits.Len64(k) - 2; bit >= 0; bit-- {
		p.v.Add(&p.v, &p.v)
		if k>>bit&1 == 1 {
			p.v.Add(&p.v, &q)
		}
	}
	return p
}

func (p *point) Pick(rand cipher.Stream) kyber.Point {
	_, _ = p.v.SetUniformBytes(uniformBytes(rand)) // only a wrong length fails
	return p
}

// These points cannot embed data, so Embed only picks a random point.
func (p *point) EmbedLen() int                                  { return 0 }
func (p *point) Embed(_ []byte, rand cipher.Stream) kyber.Point { return p.Pick(rand) }
func (p *point) Data() ([]byte, error)                          { return nil, nil }

func (p *point) String() string                         { return hex.EncodeToString(p.encode()) }
func (p *point) MarshalSize() int                       { return elementSize }
func (p *point) MarshalBinary() ([]byte, error)         { return p.encode(), nil }
func (p *point) MarshalTo(w io.Writer) (int, error)     { return w.Write(p.encode()) }
func (p *point) UnmarshalFrom(r io.Reader) (int, error) { return readElement(p, r) }

func (p *point) encode() []byte { return new(curve.CompressedRistretto).SetRistrettoPoint(&p.v)[:] }

// UnmarshalBinary does not use the library's method of that name, which reads input of any wrong length as
// the identity element.
func (p *point) UnmarshalBinary(b []byte) error {
	compressed, err := new(curve.CompressedRistretto).SetBytes(b)
	if err != nil {
		return err
	}
	_, err = p.v.SetCompressed(compressed)
	return err
}

func uniformBytes(rand cipher.Stream) []byte {
	b := make([]byte, 2*elementSize)
	rand.XORKeyStream(b, b)
	return b
}

func readElement(into kyber.Marshaling, r io.Reader) (int, error) {
	b := make([]byte, elementSize)
	n, err := io.ReadFull(r, b)
	if err != nil {
		return n, err
	}
	return n, into.UnmarshalBinary(b)
}
