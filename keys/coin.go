package keys

import "slices"

// A Coin is a random bit that all members find alike, and that nobody can know before
// n−f of them have given their shares. It is a hash of xP, where x is the group's
// secret and P is hashed to the curve. Nobody knows the logarithm of P, so no valid
// ciphertext can have it as its u, and draw the shares out that way.
//
// A coin is not safe for concurrent use.
type Coin struct {
	ring    *Keyring
	base    *point
	capsule Capsule // a label and P, so that shares are made and proved as a batch's are

	members []int
	values  []*point
}

// Coin returns the group's coin with the given name.
func (k *Keyring) Coin(subject, round uint8) *Coin {
	name := []byte{subject, round}
	base := uniformPoint(tagCoinBase.wideHash(k.group.id[:], name))
	encoded := encodePoint(base)
	return &Coin{ring: k, base: base, capsule: newCapsule(tagCoinLabel.hash(k.group.id[:], name), encoded[:])}
}

// Share returns this member's share.
func (c *Coin) Share() DecryptionShare { return c.ring.share(c.capsule, c.base) }

// Add counts a member's share if it is that member's first and its proof holds.
func (c *Coin) Add(member int, share DecryptionShare) (good bool) {
	if c.ring.group.checkNumber(member) != nil || slices.Contains(c.members, member) {
		return false
	}
	encoded, proof := share[:32], share[32:]
	value, ok := decodePoint(encoded)
	if !ok || !c.ring.shareClaim(&c.capsule, member, encoded).verify(proof, expand(c.base), c.ring.verifiers[member]().point, value) {
		return false
	}
	c.members, c.values = append(c.members, member), append(c.values, value)
	return true
}

// Toss returns the bit, which is known once n−f shares have been added.
func (c *Coin) Toss() (heads, known bool) {
	need := c.ring.group.Threshold()
	if len(c.members) < need {
		return false, false
	}
	product := encodePoint(c.ring.lagrange.combinePublic(c.members[:need], c.values[:need]))
	return tagCoin.hash(product[:])[0]&1 == 1, true
}
