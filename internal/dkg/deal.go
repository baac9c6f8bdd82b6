package dkg

import (
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"

	"github.com/drand/kyber"
	"github.com/drand/kyber/share"

	"github.com/bcrb-net/bcrb/keys"
)

// A deal is what one member gives another: the public form of the dealer's secret polynomial, and that secret
// polynomial's value for the recipient. The sum of all n deals has the same form, and holds the group's
// polynomial and the recipient's key share.
type deal struct {
	public *share.PubPoly
	secret kyber.Scalar
}

// secretPolynomial derives a member's secret polynomial from a seed. So a member need only store the seed to
// send the same deals again after a restart.
func secretPolynomial(seed [32]byte, threshold int) *share.PriPoly {
	coefficients := make([]kyber.Scalar, threshold)
	for i := range coefficients {
		wide := sha512.Sum512(slices.Concat([]byte(coefficientTag), seed[:], []byte{byte(i)}))
		coefficients[i] = new(scalar).SetBytes(wide[:])
	}
	return share.CoefficientsToPriPoly(ristretto{}, coefficients)
}

// openDeal decodes a deal and checks it for the given member.
func openDeal(body []byte, threshold, member int) (deal, error) {
	if want := (threshold + 1) * elementSize; len(body) != want {
		return deal{}, fmt.Errorf("it has %d bytes, but %d coefficients and a share take %d", len(body), threshold, want)
	}
	commitments := make([]kyber.Point, threshold)
	for i := range commitments {
		encoded := body[i*elementSize:][:elementSize]
		commitments[i] = new(point)
		if [elementSize]byte(encoded) == [elementSize]byte{} {
			return deal{}, fmt.Errorf("coefficient %d is zero", i)
		}
		if commitments[i].UnmarshalBinary(encoded) != nil {
			return deal{}, fmt.Errorf("coefficient %d is not a point of the group", i)
		}
	}
	d := deal{share.NewPubPoly(ristretto{}, nil, commitments), new(scalar)}
	if d.secret.UnmarshalBinary(body[threshold*elementSize:]) != nil {
		return deal{}, errors.New("the share is not a reduced scalar")
	}
	if !d.public.Check(&share.PriShare{I: member, V: d.secret}) {
		return deal{}, errors.New("the share does not lie on the polynomial")
	}
	return d, nil
}

func (d deal) plus(e deal) (deal, error) {
	public, err := d.public.Add(e.public)
	return deal{public, new(scalar).Add(d.secret, e.secret)}, err
}

// encode is the inverse of openDeal.
func (d deal) encode() []byte {
	return append(flatten(polynomialOf(d.public)), d.secret.(*scalar).encode()...)
}

func polynomialOf(public *share.PubPoly) keys.Polynomial {
	_, commitments := public.Info()
	p := make(keys.Polynomial, len(commitments))
	for i, c := range commitments {
		p[i] = [elementSize]byte(c.(*point).encode())
	}
	return p
}

func flatten(p keys.Polynomial) []byte {
	flat := make([]byte, 0, len(p)*elementSize)
	for _, c := range p {
		flat = append(flat, c[:]...)
	}
	return flat
}
