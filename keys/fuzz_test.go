package keys

import (
	"bytes"
	"crypto/sha256"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode"
)

// FuzzDecoders gives the same bytes to every decoder of the package.
func FuzzDecoders(f *testing.F) {
	fix := newFixture(4)
	k := fix.ring(0)
	c := k.seal(k.deriveEphemeral([32]byte{}), 1, padded("hello"))
	shares := fix.sharesOf(c)
	lines := strings.Join(memberLines(fix.group.members), "\n")
	for _, seed := range [][]byte{
		golden("identity.key"), golden("share.key"), golden("group.toml"), golden("certificate.toml"),
		golden("successor.toml"), fix.successor().Renewal().Marshal(), fix.successor().withoutPredecessor().Marshal(), new(fix.coin(2, 3).Share())[:],
		[]byte(lines), []byte(asUTF16(lines)), c.Data, c.Capsule[:], shares[1].Share[:],
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		roundTrip(t, data, ParseIdentity, (*Identity).Marshal)
		roundTrip(t, data, ParseShare, (*Share).Marshal)
		roundTrip(t, data, ParseGroup, (*Group).Marshal)
		roundTrip(t, data, func(b []byte) (*Certificate, error) { return ParseCertificate(b, fix.group) }, (*Certificate).Marshal)
		roundTrip(t, data, ParseMembers, func(m []Member) []byte { return []byte(strings.Join(memberLines(m), "\n")) })

		genuine := bytes.Equal(data, c.Data)
		if got, err := k.Check(0, 1, data); got.Digest != sha256.Sum256(data) || (err == nil) != genuine {
			t.Fatalf("Check: %v", err)
		}
		if len(data) == len(Capsule{}) {
			if share, err := k.Share(Capsule(data)); err == nil && (share == shares[0].Share) != (Capsule(data) == c.Capsule) {
				t.Fatal("a share serves two capsules")
			}
		}
		if len(data) == len(DecryptionShare{}) {
			if genuine := fix.coin(2, 3).Share(); fix.coin(2, 3).Add(0, DecryptionShare(data)) != bytes.Equal(data, genuine[:]) {
				t.Fatal("a share of the coin is judged wrongly")
			}
			k.suspects[1].Store(false)
			got, err := k.Open(c, []MemberShare{shares[0], {1, DecryptionShare(data)}, shares[2], shares[3]}, nil)
			wrong := !bytes.Equal(data[:32], shares[1].Share[:32])
			if err != nil || string(got.Plaintext) != "hello" || slices.Equal(got.Bad, []int{1}) != wrong {
				t.Fatalf("Open = %v, %v", got, err)
			}
		}
	})
}

// roundTrip checks one of two things. Either parse refuses data, with an error that is safe to print, or the
// parsed value is unchanged after it has been written and read again.
func roundTrip[T any](t *testing.T, data []byte, parse func([]byte) (T, error), marshal func(T) []byte) {
	value, err := parse(data)
	if err != nil {
		if strings.ContainsFunc(err.Error(), unicode.IsControl) {
			t.Fatalf("control character in %q", err)
		}
		return
	}
	if again, err := parse(marshal(value)); err != nil || !reflect.DeepEqual(again, value) {
		t.Fatalf("%v came back as %v, %v", value, again, err)
	}
}
