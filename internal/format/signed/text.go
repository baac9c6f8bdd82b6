package signed

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A reader takes a statement apart. It is lenient, and reads a bad field as zero. Its callers are strict: they
// write the result out again, and accept only if that gives the same text. So a statement has one encoding.
type reader struct{ rest string }

// line consumes the next line if it begins with prefix, and returns what follows the prefix.
func (r *reader) line(prefix string) (fields, bool) {
	line, rest, whole := strings.Cut(r.rest, "\n")
	line, found := strings.CutPrefix(line, prefix)
	if !whole || !found {
		return nil, false
	}
	r.rest = rest
	return strings.Split(line, " "), true
}

// seqs consumes the lines that appendSeqs writes.
func (r *reader) seqs(prefix string) Seqs {
	seqs := Seqs{}
	for f, ok := r.line(prefix); ok; f, ok = r.line(prefix) {
		seqs[f.peer(0)] = f.number(1)
	}
	return seqs
}

// appendSeqs appends a line for each sender whose seq is not 0, in the order of their peer IDs.
func appendSeqs(b []byte, prefix string, seqs Seqs) []byte {
	for _, sender := range slices.Sorted(maps.Keys(seqs)) {
		if seqs[sender] > 0 {
			b = fmt.Appendf(b, "%s%s %d\n", prefix, sender, seqs[sender])
		}
	}
	return b
}

// fields are the words of one line.
type fields []string

func (f fields) word(i int) string {
	if i >= len(f) {
		return ""
	}
	return f[i]
}

func (f fields) number(i int) uint64 {
	n, _ := strconv.ParseUint(f.word(i), 10, 64)
	return min(n, MaxNumber)
}

func (f fields) hash(i int) (hash [32]byte) {
	b, _ := hex.DecodeString(f.word(i))
	copy(hash[:], b)
	return hash
}

func (f fields) peer(i int) peer.ID {
	id, ok := ParsePeer(f.word(i))
	if !ok {
		return peerIDPrefix + peer.ID(make([]byte, 32))
	}
	return id
}

// A member's peer ID is peerIDPrefix and an Ed25519 public key. As text it has peerIDText characters.
const (
	peerIDPrefix = "\x00\x24\x08\x01\x12\x20"
	peerIDSize   = len(peerIDPrefix) + 32
	peerIDText   = 52
)

// ParsePeer parses a member's peer ID, in the one spelling that statements and proofs allow.
func ParsePeer(text string) (id peer.ID, ok bool) {
	// Decoding base58 takes quadratic time, so the length comes first.
	if len(text) != peerIDText || !strings.HasPrefix(text, "12D3KooW") {
		return "", false
	}
	id, err := peer.Decode(text)
	return id, err == nil && isEd25519(id)
}

func isEd25519(id peer.ID) bool {
	return len(id) == peerIDSize && strings.HasPrefix(string(id), peerIDPrefix)
}

// ValidName reports whether name matches [A-Za-z0-9][A-Za-z0-9._-]{0,63}, as a member's name must.
func ValidName(name string) bool {
	for i, c := range []byte(name) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9':
		case i > 0 && (c == '.' || c == '_' || c == '-'):
		default:
			return false
		}
	}
	return name != "" && len(name) <= 64
}
