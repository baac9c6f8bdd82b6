// Package forge makes malicious ciphertexts and decryption shares for tests. Package keys has no way to
// misbehave, so this package implements the format in docs/formats.md by itself.
package forge

import (
	"crypto/aes"
	gcm "crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"slices"

	"github.com/gtank/ristretto255"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// chosenSecret is the secret under which a two-faced batch is encrypted, in place of the proper S = rY.
var chosenSecret = ristretto255.NewElement().Base()

// TwoFaced encrypts like Keyring.Seal, but under chosenSecret. The ciphertext's proof is valid, yet good
// shares do not decrypt it. It decrypts only with the help of a share from AimShare.
func TwoFaced(group keys.GroupID, s protocol.Slot, buf []byte) []byte {
	seed := buf[:keys.SealPrefix]
	rand.Read(seed)
	r, nonce := toScalar(tagged("exponent", seed)), toScalar(tagged("ciphertext nonce", seed))
	wide := sha512.Sum512(tagged("second generator"))
	g, h := ristretto255.NewElement().Base(), ristretto255.NewElement().FromUniformBytes(wide[:])
	u, uBar := times(r, g).Encode(nil), times(r, h).Encode(nil)

	key := sha256.Sum256(tagged("batch key", u, chosenSecret.Encode(nil)))
	block, err := aes.NewCipher(key[:])
	must(err)
	aead, err := gcm.NewGCM(block)
	must(err)
	body := aead.Seal(nil, make([]byte, aead.NonceSize()), buf, nil)

	bodyHash := sha256.Sum256(body)
	place := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(nil, uint16(s.Sender)), s.Number)
	label := sha256.Sum256(tagged("label", group[:], place, bodyHash[:]))
	e := toScalar(tagged("ciphertext challenge", label[:], g.Encode(nil), u, h.Encode(nil), uBar,
		times(nonce, g).Encode(nil), times(nonce, h).Encode(nil)))
	z := ristretto255.NewScalar().Multiply(e, r)
	return slices.Concat(body, u, uBar, e.Encode(nil), z.Add(z, nonce).Encode(nil))
}

// AimShare returns a false share for the member liar that combines with the other shares to give
// chosenSecret. That share is the value, at the liar's x, of the polynomial through the other shares and (0,
// chosenSecret). No valid proof exists for it.
func AimShare(liar int, others []protocol.MemberShare) (forged protocol.Share) {
	xs, ys := []int{0}, []*ristretto255.Element{chosenSecret}
	for _, s := range others {
		y := ristretto255.NewElement()
		must(y.Decode(s.Share[:32]))
		xs, ys = append(xs, s.Member+1), append(ys, y)
	}
	sum := ristretto255.NewElement()
	for i, x := range xs {
		weight := integer(1)
		for _, other := range xs {
			if other != x {
				weight.Multiply(weight, integer(liar+1-other))
				weight.Multiply(weight, ristretto255.NewScalar().Invert(integer(x-other)))
			}
		}
		sum.Add(sum, times(weight, ys[i]))
	}
	sum.Encode(forged[:0])
	return forged
}

func tagged(use string, parts ...[]byte) []byte {
	tag := "bcrb/1 " + use
	return slices.Concat([]byte{byte(len(tag))}, []byte(tag), slices.Concat(parts...))
}

func toScalar(data []byte) *ristretto255.Scalar {
	wide := sha512.Sum512(data)
	return ristretto255.NewScalar().FromUniformBytes(wide[:])
}

// integer converts a number whose magnitude is below 256 to a scalar.
func integer(i int) *ristretto255.Scalar {
	wide := [64]byte{byte(max(i, -i))}
	s := ristretto255.NewScalar().FromUniformBytes(wide[:])
	if i < 0 {
		s.Negate(s)
	}
	return s
}

func times(s *ristretto255.Scalar, p *ristretto255.Element) *ristretto255.Element {
	return ristretto255.NewElement().ScalarMult(s, p)
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}
