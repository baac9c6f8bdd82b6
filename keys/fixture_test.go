package keys

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/multiformats/go-multiaddr"
)

// A fixture is a whole group with all its secrets. They are derived from the group's size, so they are the
// same in every run.
type fixture struct {
	group  *Group
	cert   *Certificate
	secret []*scalar   // the polynomial
	ids    []*Identity // by member number
	shares []*Share    // by member number
}

var fixtures sync.Map

func newFixture(n int) *fixture {
	if f, ok := fixtures.Load(n); ok {
		return f.(*fixture)
	}
	f := new(fixture)
	var members []Member
	for i := range n {
		id := testIdentity(fmt.Sprintf("node%d", i+1))
		m := Member{Name: id.name, ID: id.id}
		for _, addr := range []string{"/ip4/192.0.2.%d/tcp/4001", "/dns4/node%d.example/udp/4001/quic-v1"}[:i%3] {
			m.Addrs = append(m.Addrs, multiaddr.StringCast(fmt.Sprintf(addr, i+1)))
		}
		f.ids, members = append(f.ids, id), append(members, m)
	}
	slices.SortFunc(f.ids, func(a, b *Identity) int { return strings.Compare(string(a.id), string(b.id)) })
	f.group = must(newGroup(firstProtocol, "Café \"vectors\"", sha256.Sum256([]byte("salt")), members, lineage{}))
	for i := range f.group.Threshold() {
		f.secret = append(f.secret, tag("test coefficient").scalar([]byte{byte(i)}))
	}
	var err error
	if f.cert, f.shares, err = deal(f.group, f.ids, f.secret); err != nil {
		panic(err)
	}
	fixtures.Store(n, f)
	return f
}

func testIdentity(name string) *Identity {
	return must(identityFromSeed(name, sha256.Sum256([]byte(name))))
}

// ring returns a new keyring, which has not yet seen a bad share from any member.
func (f *fixture) ring(member int) *Keyring {
	return must(NewKeyring(f.ids[member], f.group, f.cert, f.shares[member]))
}

// sharesOf returns every member's share of c, by member number.
func (f *fixture) sharesOf(c Ciphertext) []MemberShare {
	shares := make([]MemberShare, f.group.Size())
	for i := range shares {
		shares[i] = MemberShare{i, must(f.ring(i).Share(c.Capsule))}
	}
	return shares
}

func padded(plaintext string) []byte { return append(make([]byte, SealPrefix), plaintext...) }

// shifted returns s with d added to its point, and its proof unchanged.
func shifted(s MemberShare, d *point) MemberShare {
	value, _ := decodePoint(s.Share[:32])
	copy(s.Share[:], pointBytes(value.Add(value, d)))
	return s
}

func pointBytes(p *point) []byte { return new(encodePoint(p))[:] }

func scalarBytes(s *scalar) []byte { return new(encodeScalar(s))[:] }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func errorOf[T any](_ T, err error) error { return err }

// wantError fails the test unless err mentions all the words.
func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("got error %v, want one with %q", err, word)
		}
	}
}
