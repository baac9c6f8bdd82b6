package dkg

import (
	"bytes"
	"testing"

	"github.com/drand/kyber"
	"github.com/drand/kyber/util/test"
	"github.com/drand/kyber/xof/blake2xb"
	"github.com/gtank/ristretto255"
)

func TestAdapterPassesKybersGroupTests(t *testing.T) {
	test.GroupTest(t, ristretto{})
}

func TestAdapterMatchesAnotherLibrary(t *testing.T) {
	ours, theirs := blake2xb.New(nil), blake2xb.New(nil)
	for range 50 {
		a, b, p, q := new(scalar).Pick(ours), new(scalar).Pick(ours), new(point).Pick(ours), new(point).Pick(ours)
		s, e := ristretto255.NewScalar, ristretto255.NewElement
		refA, refB := s().FromUniformBytes(uniformBytes(theirs)), s().FromUniformBytes(uniformBytes(theirs))
		refP, refQ := e().FromUniformBytes(uniformBytes(theirs)), e().FromUniformBytes(uniformBytes(theirs))
		for name, c := range map[string]struct {
			got  kyber.Marshaling
			want []byte
		}{
			"a+b": {new(scalar).Add(a, b), s().Add(refA, refB).Encode(nil)},
			"a−b": {new(scalar).Sub(a, b), s().Subtract(refA, refB).Encode(nil)},
			"ab":  {new(scalar).Mul(a, b), s().Multiply(refA, refB).Encode(nil)},
			"1/a": {new(scalar).Inv(a), s().Invert(refA).Encode(nil)},
			"−a":  {new(scalar).Neg(a), s().Negate(refA).Encode(nil)},
			"P+Q": {new(point).Add(p, q), e().Add(refP, refQ).Encode(nil)},
			"P−Q": {new(point).Sub(p, q), e().Subtract(refP, refQ).Encode(nil)},
			"−P":  {new(point).Neg(p), e().Negate(refP).Encode(nil)},
			"aP":  {new(point).Mul(a, p), e().ScalarMult(refA, refP).Encode(nil)},
			"aG":  {new(point).Mul(a, nil), e().ScalarBaseMult(refA).Encode(nil)},
		} {
			if got := must(c.got.MarshalBinary()); !bytes.Equal(got, c.want) {
				t.Fatalf("%s is %x, want %x", name, got, c.want)
			}
		}
	}
}

func TestAdapterRefusesBadEncodings(t *testing.T) {
	highBit := append(make([]byte, elementSize-1), 0x80)
	for _, b := range [][]byte{nil, make([]byte, elementSize-1), make([]byte, elementSize+1), highBit, bytes.Repeat([]byte{0x7f}, elementSize)} {
		if new(point).UnmarshalBinary(b) == nil || new(scalar).UnmarshalBinary(b) == nil {
			t.Errorf("%x was decoded", b)
		}
	}
}

func TestShortMultiplicationMatchesTheFullOne(t *testing.T) {
	q := new(point).Pick(blake2xb.New(nil))
	for k := int64(-3); k <= 300; k++ {
		short := new(scalar).SetInt64(k)
		aliased := q.Clone()
		if !aliased.Mul(short, aliased).Equal(new(point).Mul(short.Clone(), q)) {
			t.Fatalf("the two products by %d differ", k)
		}
	}
}

// If a secret scalar kept the field public from an earlier value, it would be multiplied in variable time,
// and with a wrong result.
func TestOnlySetInt64MakesAScalarPublic(t *testing.T) {
	secret := new(scalar).Pick(blake2xb.New(nil))
	encoded, _ := secret.MarshalBinary()
	for name, change := range map[string]func(s kyber.Scalar){
		"Set":           func(s kyber.Scalar) { s.Set(secret) },
		"Add":           func(s kyber.Scalar) { s.Add(s, secret) },
		"Sub":           func(s kyber.Scalar) { s.Sub(s, secret) },
		"Mul":           func(s kyber.Scalar) { s.Mul(s, secret) },
		"Div":           func(s kyber.Scalar) { s.Div(s, secret) },
		"Neg":           func(s kyber.Scalar) { s.Neg(secret) },
		"Inv":           func(s kyber.Scalar) { s.Inv(secret) },
		"Zero":          func(s kyber.Scalar) { s.Zero() },
		"Pick":          func(s kyber.Scalar) { s.Pick(blake2xb.New(nil)) },
		"SetBytes":      func(s kyber.Scalar) { s.SetBytes(encoded) },
		"UnmarshalFrom": func(s kyber.Scalar) { _, _ = s.UnmarshalFrom(bytes.NewReader(encoded)) },
	} {
		s := new(scalar)
		change(s.SetInt64(7))
		if s.public != 0 {
			t.Errorf("a scalar is still public after %s", name)
		}
	}
}
