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

// A commitment is a nonce times G and times the other base, encoded.
type commitment [2][32]byte

func commit(nonce *scalar, base *point) commitment {
	return commitment{encodePoint(mulBase(nonce)), encodePoint(mul(nonce, base))}
}

func (c claim) challenge(w commitment) *scalar { return c.tag.scalar(c.context, w[0][:], w[1][:]) }

// prove appends a proof for the logarithm x, given a nonce and its commitment.
// Using one nonce for two different claims would reveal x.
func (c claim) prove(dst []byte, x, nonce *scalar, w commitment) []byte {
	e := c.challenge(w)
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
	return c.challenge(commitment{encodePoint(a), encodePoint(b)}).Equal(e) == 1
}
