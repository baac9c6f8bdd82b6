package dkg

import (
	"bytes"
	"testing"

	"github.com/drand/kyber"
	"github.com/drand/kyber/util/test"
	"github.com/drand/kyber/xof/blake2xb"
)

func TestAdapterPassesKybersGroupTests(t *testing.T) {
	test.GroupTest(t, ristretto{})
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

// A secret that inherited the mark would be multiplied in variable time, and wrongly.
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
