package keys

import (
	"encoding/binary"
	"slices"
)

// A Coin is a common coin: a random bit that is the same for all members, and that nobody can know until n−f
// members have given their shares of it.
//
// The bit is a hash of xP, where x is the group's secret and P is the coin's name hashed to a curve point. A
// member's share of the coin is the same as its decryption share for a ciphertext whose point u is P. But nobody
// can trick the members into decrypting such a ciphertext: a valid ciphertext proves that its sender knows the
// discrete logarithm of u, and nobody knows that of P.
//
// A Coin is not safe for concurrent use.
type Coin struct {
	ring    *Keyring
	base    *point
	capsule Capsule // a label and P, so that coin shares reuse the code for decryption shares

	members []int
	values  []*point
}

// Coin returns the group's coin for one round of one binary agreement in the closing of a causal epoch. The
// subject is the number of the member that the agreement is about.
func (k *Keyring) Coin(subject, round uint8) *Coin {
	return k.coin(tagCoinBase, tagCoinLabel, []byte{subject, round})
}

// BlockCoin is like [Keyring.Coin], but for the agreement on one block of an ordered epoch.
func (k *Keyring) BlockCoin(block uint64, subject, round uint8) *Coin {
	return k.coin(tagBlockCoinBase, tagBlockCoinLabel, append(binary.BigEndian.AppendUint64(nil, block), subject, round))
}

func (k *Keyring) coin(baseTag, labelTag tag, name []byte) *Coin {
	base := uniformPoint(baseTag.wideHash(k.group.id[:], name))
	encoded := encodePoint(base)
	return &Coin{ring: k, base: base, capsule: newCapsule(labelTag.hash(k.group.id[:], name), encoded[:])}
}

// Share returns this member's share of the coin.
func (c *Coin) Share() DecryptionShare { return c.ring.share(c.capsule, c.base) }

// Add counts a member's share, unless that member has been counted already or the share's proof is wrong. It
// reports whether it counted the share.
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
