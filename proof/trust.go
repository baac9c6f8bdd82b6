package proof

import (
	"encoding/hex"
	"fmt"
	"strings"
	"unicode"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// fingerprintSize is how many bytes of an ID a fingerprint has.
const fingerprintSize = 16

// A Trust names the one epoch that a verifier believes without proof. The verifier then also accepts each later
// epoch that follows by a signed succession. The zero Trust names no epoch.
//
// Trust the latest epoch that you can. Whoever gets f+1 keys of an epoch, even years after it has ended, can
// fool a verifier that still trusts that epoch or an earlier one.
type Trust struct {
	prefix string // the bytes of the epoch's ID, or the first of them

	// These are known only from a group file. They make errors more precise.
	first  keys.GroupID
	number uint64
}

// ParseTrust parses an epoch's fingerprint, or its whole ID in hexadecimal.
func ParseTrust(text string) (Trust, error) {
	separates := func(r rune) bool { return unicode.In(r, unicode.Dash, unicode.White_Space) }
	digits := strings.Join(strings.FieldsFunc(textfile.Trim(text), separates), "")
	prefix, err := hex.DecodeString(digits)
	if err != nil || len(prefix) != fingerprintSize && len(prefix) != len(keys.GroupID{}) {
		return Trust{}, fmt.Errorf("%.80q is neither a fingerprint, which has 32 hexadecimal digits, nor an epoch ID, which has 64", text)
	}
	return Trust{prefix: string(prefix)}, nil
}

// TrustID trusts the epoch with the given ID.
func TrustID(id keys.GroupID) Trust { return Trust{prefix: string(id[:])} }

// TrustGroup trusts the epoch of a group file; see [keys.ParseGroup].
func TrustGroup(g *keys.Group) Trust {
	t := TrustID(g.ID())
	t.first, t.number = g.FirstID(), g.Epoch()
	return t
}

// Matches reports whether id is that of the trusted epoch.
func (t Trust) Matches(id keys.GroupID) bool {
	return t.prefix != "" && strings.HasPrefix(string(id[:]), t.prefix)
}

// String returns the fingerprint or the ID, in a form that [ParseTrust] reads.
func (t Trust) String() string {
	if len(t.prefix) != fingerprintSize {
		return hex.EncodeToString([]byte(t.prefix))
	}
	var id keys.GroupID
	copy(id[:], t.prefix)
	return id.Fingerprint()
}
