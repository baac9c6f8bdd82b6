package keys

import (
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"strings"
)

// A tag is a domain separator: each use of a hash has its own tag, so that no two uses can give the same
// hash.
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
	tagBlockCoinBase  tag = "bcrb/1 block coin base"
	tagBlockCoinLabel tag = "bcrb/1 block coin label"
	tagCoin           tag = "bcrb/1 coin"
)

// frame appends the tag's length, the tag, and then the parts. Each part must have a fixed size or include
// its own length, so that different inputs never give the same bytes.
func (t tag) frame(b []byte, parts ...[]byte) []byte {
	b = appendShort(b, string(t))
	for _, part := range parts {
		b = append(b, part...)
	}
	return b
}

// frameBufferSize is large enough that the inputs of all hashes for a batch fit in a buffer on the stack.
const frameBufferSize = 320

func (t tag) hash(parts ...[]byte) [32]byte {
	return sha256.Sum256(t.frame(make([]byte, 0, frameBufferSize), parts...))
}

func (t tag) wideHash(parts ...[]byte) [64]byte {
	return sha512.Sum512(t.frame(make([]byte, 0, frameBufferSize), parts...))
}

func (t tag) scalar(parts ...[]byte) *scalar { return uniformScalar(t.wideHash(parts...)) }

// appendShort appends the length of s as one byte, and then s, which must have at most 255 bytes.
func appendShort(b []byte, s string) []byte {
	return append(append(b, byte(len(s))), s...)
}

// decodeHex decodes value into dst. Its error names the TOML key that value was read from, but leaves out value,
// which may be a secret.
func decodeHex(dst []byte, key, value string) error {
	b, err := hex.DecodeString(strings.TrimSpace(value))
	if err != nil || len(b) != len(dst) {
		return fmt.Errorf("%s must be %d hexadecimal digits; the file is damaged, so replace it with a good copy", key, 2*len(dst))
	}
	copy(dst, b)
	return nil
}
