package adversary

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"slices"

	"github.com/gtank/ristretto255"
)

// proveNoise returns a ciphertext whose proof holds for a slot of ours, but whose
// body is random. Package keys will make no such thing, so this follows
// docs/formats.md by itself.
func (m *Member) proveNoise(number uint64) []byte {
	body := make([]byte, 100)
	rand.Read(body)
	group, bodyHash := m.group.ID(), sha256.Sum256(body)
	place := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(nil, uint16(m.self)), number)
	label := sha256.Sum256(tagged("label", group[:], place, bodyHash[:]))

	wide := sha512.Sum512(tagged("second generator"))
	g, h := ristretto255.NewElement().Base(), ristretto255.NewElement().FromUniformBytes(wide[:])
	times := func(s *ristretto255.Scalar, p *ristretto255.Element) []byte {
		return ristretto255.NewElement().ScalarMult(s, p).Encode(nil)
	}
	r, nonce := randomScalar(), randomScalar()
	u, uBar := times(r, g), times(r, h)
	wide = sha512.Sum512(tagged("ciphertext challenge", label[:], g.Encode(nil), u, h.Encode(nil), uBar, times(nonce, g), times(nonce, h)))
	e := ristretto255.NewScalar().FromUniformBytes(wide[:])
	z := ristretto255.NewScalar().Multiply(e, r)
	return slices.Concat(body, u, uBar, e.Encode(nil), z.Add(z, nonce).Encode(nil))
}

func tagged(name string, parts ...[]byte) []byte {
	tag := "bcrb/1 " + name
	return slices.Concat([]byte{byte(len(tag))}, []byte(tag), slices.Concat(parts...))
}

func randomScalar() *ristretto255.Scalar {
	var wide [64]byte
	rand.Read(wide[:])
	return ristretto255.NewScalar().FromUniformBytes(wide[:])
}
