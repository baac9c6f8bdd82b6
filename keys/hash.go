package keys

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"strings"
)

// A tag keeps one use of a hash apart from all others.
type tag string

const (
	tagGroupID        tag = "bcrb/1 group id"
	tagKeyHash        tag = "bcrb/1 key hash"
	tagCertificate    tag = "bcrb/1 certificate"
	tagMarkKey        tag = "bcrb/1 mark key"
	tagGenerator      tag = "bcrb/1 second generator"
	tagLabel          tag = "bcrb/1 label"
	tagExponent       tag = "bcrb/1 exponent"
	tagBatchKey       tag = "bcrb/1 batch key"
	tagSealNonce      tag = "bcrb/1 ciphertext nonce"
	tagSealChallenge  tag = "bcrb/1 ciphertext challenge"
	tagShareNonce     tag = "bcrb/1 share nonce"
	tagShareChallenge tag = "bcrb/1 share challenge"
	tagRenewal        tag = "bcrb/1 renewal salt"
	tagCoinBase       tag = "bcrb/1 coin base"
	tagCoinLabel      tag = "bcrb/1 coin label"
	tagCoin           tag = "bcrb/1 coin"
)

// frame appends the tag, its length first, and then the parts. Each part has a
// fixed size or carries its own, so no two inputs frame alike.
func (t tag) frame(b []byte, parts ...[]byte) []byte {
	b = appendShort(b, string(t))
	for _, part := range parts {
		b = append(b, part...)
	}
	return b
}

// frameBufferSize is enough for every hash of a batch to be framed on the stack.
const frameBufferSize = 320

func (t tag) hash(parts ...[]byte) [32]byte {
	return sha256.Sum256(t.frame(make([]byte, 0, frameBufferSize), parts...))
}

func (t tag) wideHash(parts ...[]byte) [64]byte {
	return sha512.Sum512(t.frame(make([]byte, 0, frameBufferSize), parts...))
}

func (t tag) scalar(parts ...[]byte) *scalar { return uniformScalar(t.wideHash(parts...)) }

// appendShort appends s, of at most 255 bytes, after its length.
func appendShort(b []byte, s string) []byte {
	return append(append(b, byte(len(s))), s...)
}

// decodeHex fills dst from the value of a key in a file. Its error leaves the
// value out, for it may be a secret.
func decodeHex(dst []byte, key, value string) error {
	b, err := hex.DecodeString(strings.TrimSpace(value))
	if err != nil || len(b) != len(dst) {
		return fmt.Errorf("%s must be %d hexadecimal digits; the file is damaged, so replace it with a good copy", key, 2*len(dst))
	}
	copy(dst, b)
	return nil
}
