package keys

// proofSize is the size of a proof, which is a challenge and a response of 32 bytes each.
const proofSize = 64

// A claim says that two points have the same discrete logarithm, one to the base G and the other to a second
// base. Every ciphertext and every decryption share carries a Chaum-Pedersen proof of such a claim.
type claim struct {
	tag     tag
	context []byte // the label, and the encodings of both bases and both points
}

// A commitment is the first step of a proof. It holds two encoded points: a nonce times G, and the same nonce
// times the second base.
type commitment [2][32]byte

func commit(onG, onBase *point) commitment { return commitment{encodePoint(onG), encodePoint(onBase)} }

func (c claim) challenge(w commitment) *scalar { return c.tag.scalar(c.context, w[0][:], w[1][:]) }

// prove appends a proof for the logarithm x, given a nonce and its commitment.
// Using one nonce for two different claims would reveal x.
func (c claim) prove(dst []byte, x, nonce *scalar, w commitment) []byte {
	e := c.challenge(w)
	z := new(scalar).Mul(e, x)
	challenge, response := encodeScalar(e), encodeScalar(z.Add(z, nonce))
	return append(append(dst, challenge[:]...), response[:]...)
}

// verify reports whether proof shows that onG = xG and onBase = x·base for one x.
func (c claim) verify(proof []byte, base *expandedPoint, onG, onBase *point) bool {
	e, okE := decodeScalar(proof[:32])
	z, okZ := decodeScalar(proof[32:proofSize])
	if !okE || !okZ {
		return false
	}
	minusE := new(scalar).Neg(e)
	w := commit(sumWithBasePublic(minusE, onG, z), sumOfTwoPublic(minusE, onBase, z, base))
	return c.challenge(w).Equal(e) == 1
}
