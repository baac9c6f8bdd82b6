package dkg

import (
	"bytes"
	"crypto/sha256"

	"github.com/bcrb-net/bcrb/keys"
)

// IsUnsigned reports whether saved is certainly the state of a member that has not signed a key, in whatever
// group. Such a state holds no key share, so no running group can depend on it.
func IsUnsigned(saved []byte) bool {
	const end = len(stateHeading) + len(keys.GroupID{}) + 1 + len(state{}.seed)
	return len(saved) == end+sha256.Size && bytes.HasPrefix(saved, []byte(stateHeading)) &&
		sha256.Sum256(saved[:end]) == [sha256.Size]byte(saved[end:])
}
