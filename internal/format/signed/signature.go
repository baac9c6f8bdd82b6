package signed

import (
	"crypto/ed25519"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// A Signature is a plain Ed25519 signature of a statement's text.
type Signature = [ed25519.SignatureSize]byte

// Sign signs a statement with a member's identity key.
func Sign(id *keys.Identity, s Statement) Signature {
	signature, _ := id.PrivKey().Sign([]byte(s.Text())) // Ed25519 cannot fail
	return Signature(signature)
}

// Verify reports whether signature is the signer's, for a statement's text. Whoever gathers signatures must
// check them with this function. It is stricter than crypto/ed25519, so that a faulty member cannot give a
// signature that is good in Go and bad in a browser.
func Verify(signer peer.ID, text string, signature Signature) bool {
	if !isEd25519(signer) {
		return false
	}
	key := []byte(signer[len(peerIDPrefix):])
	return !isWeakPoint(key) && !isWeakPoint(signature[:32]) && ed25519.Verify(key, []byte(text), signature[:])
}

// smallOrder lists the y coordinates of the eight points of small order, big-endian. The last is p−1, which is
// also the largest canonical coordinate.
var smallOrder = []string{
	strings.Repeat("00", 32),
	strings.Repeat("00", 31) + "01",
	"05fc536d880238b13933c6d305acdfd5f098eff289f4c345b027b2c28f95e826",
	"7a03ac9277fdc74ec6cc392cfa53202a0f67100d760b3cba4fd84d3d706a17c7",
	"7f" + strings.Repeat("ff", 30) + "ec",
}

// isWeakPoint reports whether an encoded point is not canonical, or has small order. Implementations of Ed25519
// disagree on those, and no correct signer makes one.
func isWeakPoint(encoded []byte) bool {
	b := [32]byte(encoded)
	b[31] &= 0x7f // the sign of x
	slices.Reverse(b[:])
	y := hex.EncodeToString(b[:])
	return slices.Contains(smallOrder, y) || y > smallOrder[len(smallOrder)-1]
}
