package keys

import (
	"bytes"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gtank/ristretto255"
)

// These tests compare our curve library with gtank/ristretto255, which earlier releases use.

type (
	otherPoint  = ristretto255.Element
	otherScalar = ristretto255.Scalar
)

func otherMul(s *otherScalar, p *otherPoint) *otherPoint {
	return ristretto255.NewElement().ScalarMult(s, p)
}

func otherAdd(p, q *otherPoint) *otherPoint { return ristretto255.NewElement().Add(p, q) }

func otherScalarOf(v *big.Int) *otherScalar {
	return new(otherScalar).FromUniformBytes(littleEndian(new(big.Int).Mod(v, order), 64))
}

func littleEndian(v *big.Int, size int) []byte {
	b := v.FillBytes(make([]byte, size))
	slices.Reverse(b)
	return b
}

// draws makes random values, each in the types of both libraries.
type draws struct{ *rand.Rand }

func newDraws() draws { return draws{rand.New(rand.NewPCG(1, 2))} }

func (d draws) bytes(size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(d.Uint32())
	}
	return b
}

// wide returns 64 random bytes. It often picks edge values, at which bugs in reductions and carries would
// show.
func (d draws) wide() [64]byte {
	switch near := big.NewInt(d.Int64N(3) - 1); d.IntN(8) {
	case 0:
		return [64]byte{byte(d.IntN(3))}
	case 1:
		return [64]byte(littleEndian(near.Add(near, order), 64))
	case 2:
		return [64]byte(littleEndian(near.Add(near, new(big.Int).Lsh(big.NewInt(1), d.UintN(512))), 64))
	case 3:
		return [64]byte(bytes.Repeat([]byte{[]byte{0x77, 0x88, 0xff}[d.IntN(3)]}, 64))
	}
	return [64]byte(d.bytes(64))
}

func (d draws) scalar() (*scalar, *otherScalar) {
	wide := d.wide()
	return uniformScalar(wide), new(otherScalar).FromUniformBytes(wide[:])
}

func (d draws) point() (*point, *otherPoint) {
	wide := d.wide()
	return uniformPoint(wide), ristretto255.NewElement().FromUniformBytes(wide[:])
}

func wantBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s is %x, but the other library gives %x", what, got, want)
	}
}

func TestScalarsMatchTheOtherLibrary(t *testing.T) {
	d := newDraws()
	for range 1000 {
		a, otherA := d.scalar()
		b, otherB := d.scalar()
		same := func(what string, got *scalar, want *otherScalar) {
			t.Helper()
			wantBytes(t, what, scalarBytes(got), want.Encode(nil))
		}
		same("a", a, otherA)
		same("−a", new(scalar).Neg(a), new(otherScalar).Negate(otherA))
		v := new(big.Int).SetUint64(d.Uint64() | 1)
		same("v", scalarOf(v.Uint64()), otherScalarOf(v))
		same("1/−v", invertPublic(v.Neg(v)), new(otherScalar).Invert(otherScalarOf(v)))
		if a.Equal(b) != otherA.Equal(otherB) {
			t.Fatalf("the libraries differ on whether %v is %v", otherA, otherB)
		}
		product := new(otherScalar).Multiply(otherA, otherB)
		same("ab, in place", a.Mul(a, b), product)
		same("ab+b, in place", a.Add(a, b), new(otherScalar).Add(product, otherB))
	}
}

func TestPointsMatchTheOtherLibrary(t *testing.T) {
	d, otherG := newDraws(), ristretto255.NewElement().Base()
	for range 200 {
		a, otherA := d.scalar()
		b, otherB := d.scalar()
		p, otherP := d.point()
		q, otherQ := d.point()
		same := func(what string, got *point, want *otherPoint) {
			t.Helper()
			wantBytes(t, what, pointBytes(got), want.Encode(nil))
			if got.IsIdentity() != (want.Equal(ristretto255.NewElement()) == 1) || equal(got, q) != (want.Equal(otherQ) == 1) {
				t.Fatalf("the libraries differ on what %s equals", what)
			}
			if decoded, ok := decodePoint(want.Encode(nil)); !ok || !equal(decoded, got) {
				t.Fatalf("%s does not equal its own decoding", what)
			}
		}
		aP, bG := otherMul(otherA, otherP), otherMul(otherB, otherG)
		same("aP", mul(a, p), aP)
		same("aP by table", mulTable(a, lazyTable(p)()), aP)
		same("aP in public", mulPublic(a, p), aP)
		same("bG", mulBase(b), bG)
		same("aP+bG", sumWithBasePublic(a, p, b), otherAdd(aP, bG))
		same("aP+bQ", sumOfTwoPublic(a, p, b, expand(q)), otherAdd(aP, otherMul(otherB, otherQ)))
		same("P, after all that", p, otherP)
		same("2P, in place", p.Add(p, p), otherAdd(otherP, otherP))
		same("−2P, in place", p.Neg(p), otherP.Negate(otherAdd(otherP, otherP)))
	}
}

func TestCollapseMatchesTheOtherLibrary(t *testing.T) {
	d := newDraws()
	for range 200 {
		terms, want := make([]term, 1+d.IntN(6)), ristretto255.NewElement()
		for i := range terms {
			factor := terms[i].factor.SetBytes(d.bytes([]int{0, 0, 1, 8, 40}[d.IntN(5)]))
			factor.Add(factor, big.NewInt(1)).Mul(factor, big.NewInt([]int64{-6, -1, 1, 6}[d.IntN(4)]))
			p, otherP := d.point()
			terms[i].point, want = *p, otherAdd(want, otherMul(otherScalarOf(factor), otherP))
		}
		sum := collapsePublic(terms)
		factor, _ := decodeScalar(otherScalarOf(&sum.factor).Encode(nil))
		wantBytes(t, "the sum", pointBytes(mul(factor, &sum.point)), want.Encode(nil))
	}
}

func TestDecodingMatchesTheOtherLibrary(t *testing.T) {
	d, one := newDraws(), big.NewInt(1)
	top := new(big.Int).Lsh(one, 255)
	var inputs [][]byte
	for _, edge := range []*big.Int{big.NewInt(40), order, top} { // the field's prime is top − 19
		for offset := range int64(80) {
			inputs = append(inputs, littleEndian(new(big.Int).Add(edge, big.NewInt(offset-40)), 32))
		}
	}
	for range 300 {
		p, _ := d.point()
		s, _ := d.scalar()
		for _, good := range [][]byte{pointBytes(p), scalarBytes(s)} {
			flipped, high := slices.Clone(good), slices.Clone(good)
			flipped[d.IntN(32)] ^= 1 << d.IntN(8)
			high[31] |= 0x80
			inputs = append(inputs, good, flipped, high, d.bytes(32), good[:d.IntN(32)], append(good, 0))
		}
	}
	for _, b := range inputs {
		p, ok := decodePoint(b)
		if want := len(b) == 32 && ristretto255.NewElement().Decode(b) == nil; ok != want || ok && !bytes.Equal(pointBytes(p), b) {
			t.Fatalf("as a point, %x is taken: %t, want %t and the same bytes back", b, ok, want)
		}
		s, ok := decodeScalar(b)
		if want := len(b) == 32 && new(otherScalar).Decode(b) == nil; ok != want || ok && !bytes.Equal(scalarBytes(s), b) {
			t.Fatalf("as a scalar, %x is taken: %t, want %t and the same bytes back", b, ok, want)
		}
	}
}
