package keys

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"reflect"
	"slices"
	"testing"
	"unicode"

	"pgregory.net/rapid"
)

// TestMain fixes the seed of the property tests. The flag -rapid.seed overrides it.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// Up to f faulty members send bad shares, and the shares arrive in any order. A member tries to open the
// batch after each share. It must get the right result (the plaintext, or garbage) once it has n−f good
// shares, and must blame only faulty members.
func TestPropertyOneVerdict(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := newFixture(rapid.IntRange(1, 13).Draw(t, "n"))
		n := f.group.Size()
		member := rapid.IntRange(0, n-1)
		sender, k := f.ring(member.Draw(t, "sender")), f.ring(member.Draw(t, "receiver"))
		slot, plaintext := rapid.Uint64().Draw(t, "slot"), rapid.SliceOf(rapid.Byte()).Draw(t, "plaintext")
		e := sender.deriveEphemeral([32]byte(rapid.SliceOfN(rapid.Byte(), 32, 32).Draw(t, "seed")))
		var want error
		if rapid.Bool().Draw(t, "garbage") {
			e.key[0], want = ^e.key[0], ErrGarbage
		}
		c := must(k.Check(sender.self, slot, sender.seal(e, slot, padded(string(plaintext))).Data))

		shares := f.sharesOf(c)
		liars := rapid.SliceOfNDistinct(member, 0, f.group.Faults(), rapid.ID).Draw(t, "liars")
		for _, i := range liars {
			if bit := rapid.IntRange(-300, 767).Draw(t, "bit"); bit < 0 {
				shares[i] = shifted(shares[i], mulBase(scalarOf(uint64(-bit))))
			} else {
				shares[i].Share[bit/8] ^= 1 << (bit % 8)
			}
			k.suspects[i].Store(rapid.Bool().Draw(t, "caught before"))
		}

		var held []MemberShare
		for _, s := range rapid.Permutation(shares).Draw(t, "arrival") {
			held = append(held, s)
			got, err := k.Open(c, held, nil)
			for _, bad := range got.Bad {
				if !slices.Contains(liars, bad) {
					t.Fatalf("member %d is blamed but correct", bad)
				}
			}
			held = slices.DeleteFunc(held, func(s MemberShare) bool { return slices.Contains(got.Bad, s.Member) })
			if !errors.Is(err, ErrTooFewShares) {
				if !errors.Is(err, want) || err == nil && !bytes.Equal(got.Plaintext, plaintext) {
					t.Fatalf("Open = %q, %v; want error %v", got.Plaintext, err, want)
				}
				return
			}
			lies := 0
			for _, s := range held {
				if slices.Contains(liars, s.Member) {
					lies++
				}
			}
			if len(held)-lies >= f.group.Threshold() {
				t.Fatal("n−f good shares were too few")
			}
		}
		t.Fatal("no verdict")
	})
}

func TestPropertyGroupFileRoundTrips(t *testing.T) {
	printable := rapid.Rune().Filter(func(r rune) bool { return !unicode.IsControl(r) })
	rapid.Check(t, func(t *rapid.T) {
		members := rapid.Permutation(newFixture(7).group.Members()).Draw(t, "members")[:rapid.IntRange(1, 7).Draw(t, "n")]
		members[0].Name = rapid.StringMatching(`[A-Z0-9][a-z._-]{0,63}`).Draw(t, "member name")
		g := must(NewGroup(rapid.StringOfN(printable, 1, -1, 255).Draw(t, "name"), members))
		if got, err := ParseGroup(g.Marshal()); err != nil || !reflect.DeepEqual(got, g) {
			t.Fatalf("got %v, %v from:\n%s", got, err, g.Marshal())
		}
	})
}
