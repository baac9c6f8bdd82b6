package keys

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	ristretto "github.com/bwesterb/go-ristretto"
	"github.com/cloudflare/circl/group"
	"github.com/drand/kyber/group/edwards25519"
	"github.com/drand/kyber/share"
)

// This file is a second implementation of the cryptography, written from the manual's page on formats. It
// uses circl for the curve and kyber for interpolation, and shares no helper with the package.

var circl = group.Ristretto255

func refFrame(name string, parts ...[]byte) []byte {
	name = "bcrb/1 " + name
	return slices.Concat([]byte{byte(len(name))}, []byte(name), slices.Concat(parts...))
}

func refHash(name string, parts ...[]byte) []byte {
	sum := sha256.Sum256(refFrame(name, parts...))
	return sum[:]
}

func refHashToScalar(name string, parts ...[]byte) group.Scalar {
	sum := sha512.Sum512(refFrame(name, parts...))
	return refScalar(sum[:])
}

// refScalar reduces a little-endian integer.
func refScalar(b []byte) group.Scalar {
	b = slices.Clone(b)
	slices.Reverse(b)
	return circl.NewScalar().SetBigInt(new(big.Int).SetBytes(b))
}

func refPoint(b []byte) group.Element {
	p := circl.NewElement()
	if err := p.UnmarshalBinary(b); err != nil {
		panic(err)
	}
	return p
}

func refMul(s group.Scalar, p []byte) []byte {
	return must(circl.NewElement().Mul(refPoint(p), s).MarshalBinary())
}

var refG = must(circl.Generator().MarshalBinary())

func refH() []byte { return refHashToPoint("second generator") }

// refHashToPoint applies the element derivation of RFC 9496. circl does not export that, so this uses the
// library on which circl's group is built.
func refHashToPoint(name string, parts ...[]byte) []byte {
	sum := sha512.Sum512(refFrame(name, parts...))
	var p, q ristretto.Point
	p.SetElligator((*[32]byte)(sum[:32]))
	q.SetElligator((*[32]byte)(sum[32:]))
	return p.Add(&p, &q).Bytes()
}

func refProof(name string, label, base []byte, x, nonce group.Scalar) []byte {
	e := refHashToScalar(name, label, refG, refMul(x, refG), base, refMul(x, base), refMul(nonce, refG), refMul(nonce, base))
	z := circl.NewScalar().Mul(e, x)
	return slices.Concat(must(e.MarshalBinary()), must(z.Add(z, nonce).MarshalBinary()))
}

func TestSecondImplementationRecomputesTheVectors(t *testing.T) {
	f, vectors := newFixture(4), readVectors(t)
	expect := func(name string, value []byte) {
		t.Helper()
		if got := hex.EncodeToString(value); got != vectors[name] {
			t.Errorf("%s is %s, but the vector is %s", name, got, vectors[name])
		}
	}
	input := func(name string) []byte { return must(hex.DecodeString(vectors[name])) }

	salt := sha256.Sum256([]byte("salt"))
	listing := slices.Concat([]byte{0, 0, 0, 1, 15}, []byte(`Café "vectors"`), salt[:], make([]byte, 8), []byte{4})
	for _, m := range f.group.members {
		listing = slices.Concat(listing, []byte{5}, []byte(m.Name), []byte{38}, []byte(m.ID))
	}
	groupID, p := refHash("group id", listing), f.cert.polynomial
	keyHash := refHash("key hash", p[0][:], p[1][:], p[2][:])
	expect("group_id", groupID)
	expect("key_hash", keyHash)
	expect("mark_key_0", refHash("mark key", f.ids[0].seed[:], groupID))
	for i, m := range f.group.members {
		if !ed25519.Verify([]byte(m.ID[6:]), refFrame("certificate", groupID, keyHash), f.cert.signatures[i]) {
			t.Errorf("signature %d does not verify", i)
		}
	}

	seed, h := input("seed"), refH()
	r := refHashToScalar("exponent", seed)
	u := refMul(r, refG)
	key := refHash("batch key", u, refMul(r, p[0][:]))
	body := must(cipher.NewGCM(must(aes.NewCipher(key)))).Seal(nil, make([]byte, 12), slices.Concat(seed, input("plaintext")), nil)
	bodyHash := sha256.Sum256(body)
	label := refHash("label", groupID, input("owner"), input("slot"), bodyHash[:])
	ciphertext := slices.Concat(body, u, refMul(r, h), refProof("ciphertext challenge", label, h, r, refHashToScalar("ciphertext nonce", seed)))
	digest := sha256.Sum256(ciphertext)
	expect("second_generator", h)
	expect("batch_key", key)
	expect("label", label)
	expect("ciphertext", ciphertext)
	expect("digest", digest[:])

	for i, name := range []string{"share_0", "share_1", "share_2", "share_3"} {
		secret := scalarBytes(f.shares[i].secret)
		x, nonce := refScalar(secret), refHashToScalar("share nonce", secret, label, u)
		expect(name, slices.Concat(refMul(x, u), refProof("share challenge", label, u, x, nonce)))
	}
}

func TestSecondImplementationRecomputesTheVectorsOfAChange(t *testing.T) {
	f, vectors := newFixture(4), readVectors(t)
	expect := func(name string, value []byte) []byte {
		t.Helper()
		if got := hex.EncodeToString(value); got != vectors[name] {
			t.Errorf("%s is %s, but the vector is %s", name, got, vectors[name])
		}
		return value
	}
	first, members := must(hex.DecodeString(vectors["group_id"])), f.successor().members
	idOf := func(epoch byte, salt, follows []byte, members []Member) []byte {
		listing := slices.Concat([]byte{0, 0, 0, 2, 15}, []byte(`Café "vectors"`), salt, make([]byte, 7), []byte{epoch, 4})
		for _, m := range members {
			listing = slices.Concat(listing, []byte{5}, []byte(m.Name), []byte{38}, []byte(m.ID))
		}
		return refHash("group id", listing, follows, first)
	}
	salt := sha256.Sum256([]byte("next salt"))
	next := expect("successor_id", idOf(1, salt[:], first, members))
	expect("renewal_id", idOf(1, refHash("renewal salt", first), first, f.group.members))
	expect("successors_renewal_id", idOf(2, refHash("renewal salt", next), next, members))
	expect("confirmation_0", ed25519.Sign(ed25519.NewKeyFromSeed(f.ids[0].seed[:]), refFrame("confirmation", next)))

	name, secret := must(hex.DecodeString(vectors["coin_name"])), scalarBytes(f.shares[0].secret)
	base, label, x := refHashToPoint("coin base", first, name), refHash("coin label", first, name), refScalar(secret)
	expect("coin_share_0", slices.Concat(refMul(x, base), refProof("share challenge", label, base, x, refHashToScalar("share nonce", secret, label, base))))
	for i, bit := range []byte(vectors["coin_rounds_2_to_17"]) {
		product := refMul(refScalar(scalarBytes(f.secret[0])), refHashToPoint("coin base", first, []byte{2, byte(2 + i)}))
		if refHash("coin", product)[0]&1 != bit-'0' {
			t.Errorf("the coin of round %d is not %c", 2+i, bit)
		}
	}
}

// Kyber's edwards25519 has the same scalars as ristretto255, so it can recover the group's secret from our
// key shares.
func TestInterpolationMatchesKyber(t *testing.T) {
	suite, random := edwards25519.NewBlakeSHA256Ed25519(), rand.New(rand.NewPCG(1, 2))
	for _, n := range []int{1, 2, 4, 5, 7, 16, 31, 64, 127, 128} {
		f := newFixture(n)
		threshold, u := f.group.Threshold(), refH()
		base, _ := decodePoint(u)
		ascending := slices.Sorted(slices.Values(random.Perm(n)))
		// The lowest and the highest member numbers give the smallest and the largest coefficients.
		for _, members := range [][]int{ascending[:threshold], ascending[n-threshold:], random.Perm(n)[:threshold]} {
			var secrets []*share.PriShare
			var values []*point
			for _, m := range members {
				secrets = append(secrets, &share.PriShare{I: m, V: suite.Scalar().SetBytes(scalarBytes(f.shares[m].secret))})
				values = append(values, mul(f.shares[m].secret, base))
			}
			x := refScalar(must(must(share.RecoverSecret(suite, secrets, threshold, n)).MarshalBinary()))
			if !bytes.Equal(refMul(x, refG), f.cert.polynomial[0][:]) {
				t.Errorf("n = %d: the shares of %v do not give the group's key", n, members)
			}
			if got := newLagrange(n).combinePublic(members, values); !bytes.Equal(pointBytes(got), refMul(x, u)) {
				t.Errorf("n = %d: members %v combine to another point than kyber's", n, members)
			}
		}
	}
}

func TestEveryVerificationKeyOfTheLargestGroup(t *testing.T) {
	f := newFixture(MaxMembers)
	for i, s := range f.shares {
		if !bytes.Equal(pointBytes(evalPublic(f.cert.points, i)), refMul(refScalar(scalarBytes(s.secret)), refG)) {
			t.Errorf("the key of member %d is not its share times G", i)
		}
	}
}
