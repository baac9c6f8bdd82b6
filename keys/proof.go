package keys

import "github.com/gtank/ristretto255"

// proofSize is that of a challenge and a response.
const proofSize = 64

// A claim says that two points have the same logarithm, one to the base G and
// one to another base. Ciphertexts and decryption shares each prove one, in the
// manner of Chaum and Pedersen.
type claim struct {
	tag     tag
	context []byte // the label, and the encodings of both bases and both points
}

// challenge binds the claim to the prover's two commitments.
func (c claim) challenge(onG, onBase *point) *scalar {
	a, b := encodePoint(onG), encodePoint(onBase)
	return c.tag.scalar(c.context, a[:], b[:])
}

// prove appends a proof for the logarithm x. Using one nonce for two different
// claims would reveal x.
func (c claim) prove(dst []byte, x, nonce *scalar, base *point) []byte {
	e := c.challenge(mulBase(nonce), mul(nonce, base))
	z := ristretto255.NewScalar().Multiply(e, x)
	return z.Add(z, nonce).Encode(e.Encode(dst))
}

// verify reports whether proof shows that onG = xG and onBase = x·base for one x.
func (c claim) verify(proof []byte, base, onG, onBase *point) bool {
	e, okE := decodeScalar(proof[:32])
	z, okZ := decodeScalar(proof[32:proofSize])
	if !okE || !okZ {
		return false
	}
	minusE := ristretto255.NewScalar().Negate(e)
	a := ristretto255.NewElement().VarTimeDoubleScalarBaseMult(minusE, onG, z)
	b := sumPublic([]*scalar{minusE, z}, []*point{onBase, base})
	return c.challenge(a, b).Equal(e) == 1
}
