package signed_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oasisprotocol/curve25519-voi/curve"
	"golang.org/x/mod/sumdb/note"
	"pgregory.net/rapid"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
)

func sample() *notary.Group {
	g := notary.New("team", "alice", "bob", "carol", "dave")
	g.Publish("alice", "news", "hello")
	g.Change("alice", "bob", "carol", "dave")
	g.Publish("bob", "", "hi")
	g.Publish("alice", "bids/1", "100")
	return g
}

func TestStockToolsMakeAndOpenTheSameNotes(t *testing.T) {
	g := sample()
	var signers []note.Signer
	var verifiers []note.Verifier
	for _, m := range g.Latest().Members()[:2] {
		key := must(note.NewEd25519VerifierKey(m.Name, ed25519.PublicKey(m.ID[6:])))
		verifier, seed := must(note.NewVerifier(key)), sha256.Sum256([]byte(m.Name))
		secret := fmt.Sprintf("PRIVATE+KEY+%s+%08x+%s", m.Name, verifier.KeyHash(), base64.StdEncoding.EncodeToString(append([]byte{1}, seed[:]...)))
		signers, verifiers = append(signers, must(note.NewSigner(secret))), append(verifiers, verifier)
	}
	for _, ours := range []string{g.Chain[1].Succession, g.Page(1, 3, "bids/*", "").Statement} {
		opened := must(note.Open([]byte(ours), note.VerifierList(verifiers...)))
		if theirs := must(note.Sign(&note.Note{Text: signed.TextOf(ours)}, signers...)); len(opened.Sigs) != 2 || string(theirs) != ours {
			t.Errorf("%d good signatures; package note writes\n%s\nfor\n%s", len(opened.Sigs), theirs, ours)
		}
	}
}

func TestANoteHasABoundedSize(t *testing.T) {
	e := sample().Latest()
	overhead := len(notary.Note(e, "\n"))
	for size, good := range map[int]bool{signed.MaxNoteSize: true, signed.MaxNoteSize + 1: false} {
		if _, err := signed.Open(notary.Note(e, strings.Repeat("a", size-overhead)+"\n"), e.Members()); (err == nil) != good {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
}

func TestEveryPointOfSmallOrderIsWeak(t *testing.T) {
	for i, point := range curve.EIGHT_TORSION {
		encoded := must(point.MarshalBinary())
		for range 2 {
			if encoded[31] ^= 0x80; !signed.IsWeakPoint(encoded) {
				t.Errorf("point %d passes as %x", i, encoded)
			}
		}
	}
	for low, want := range map[byte]bool{0xeb: false, 0xed: true, 0xee: true, 0xff: true} { // p ends in ed
		if encoded := append([]byte{low}, strings.Repeat("\xff", 31)...); signed.IsWeakPoint(encoded) != want {
			t.Errorf("%x: weak is %v", encoded, !want)
		}
	}
}

func TestHasherAgreesWithTheFormat(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h signed.Hasher
		var whole []byte
		for seq, size := range rapid.SliceOfN(rapid.IntRange(0, 5000), 0, 8).Draw(t, "sizes") {
			data := []byte(strings.Repeat(fmt.Sprint(seq), size))
			h.Add(uint64(seq), time.UnixMicro(300), 2, "a/b", data)
			whole = append(binary.AppendUvarint(append(append(whole, byte(seq)), "\xac\x02\x02\x03a/b"...), uint64(size)), data...)
		}
		if h.Sum() != sha256.Sum256(whole) {
			t.Error("the hashes differ")
		}
	})
}

func TestANormalFilterSelectsTheSameAndHasNothingToSpare(t *testing.T) {
	topics := []string{"", "a", "-", "aa", "a-", "-a", "--", "aaa", "aa-", "a-a", "a--", "z", "az", "-z", "aaz", "a-z", "-az", "--z"}
	selected := func(f topic.Filter) []string {
		return slices.DeleteFunc(slices.Clone(topics), func(name string) bool { return !f.Selects(name) })
	}
	rapid.Check(t, func(t *rapid.T) {
		f := topic.Filter(rapid.SliceOfN(rapid.StringMatching(`[a-]{0,2}\*?`), 0, 6).Draw(t, "filter"))
		normal := signed.NormalFilter(f)
		if !slices.Equal(selected(normal), selected(f)) || !slices.IsSorted(normal) {
			t.Fatalf("got %q", normal)
		}
		for i := range normal {
			if slices.Equal(selected(slices.Delete(slices.Clone(normal), i, i+1)), selected(f)) {
				t.Fatalf("%q does not need %q", normal, normal[i])
			}
		}
	})
}

func FuzzStatement(f *testing.F) {
	g := sample()
	f.Add(signed.TextOf(g.Chain[1].Succession))
	f.Add(signed.TextOf(g.Proof(1).Statement))
	g.Messages[1].GroupIndex, g.Messages[2].GroupIndex = 2, 3
	f.Add(signed.TextOf(g.Page(1, 3, "", "bids/*").Statement))
	f.Fuzz(func(t *testing.T, text string) {
		m, notMessages := signed.ParseMessages(text)
		_, notSuccession := signed.ParseSuccession(text)
		if notMessages != nil && notSuccession != nil {
			return
		}
		unprintable := func(r rune) bool { return r != '\n' && (r < ' ' || r > '~') }
		if notMessages == nil && notSuccession == nil || strings.ContainsFunc(text, unprintable) || strings.Contains(text, "\n\n") {
			t.Errorf("accepted %q", text)
		}
		for i, l := range m.Lines {
			if l.After >= l.Last || l.Last > signed.MaxNumber || i > 0 && l.Sender <= m.Lines[i-1].Sender {
				t.Errorf("accepted the line %+v", l)
			}
		}
	})
}

func FuzzNote(f *testing.F) {
	g := sample()
	genuine := g.Proof(1).Statement
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, note string) {
		if _, err := signed.Open(note, g.Latest().Members()); (err == nil) != (note == genuine) {
			t.Errorf("%q: %v", note, err)
		}
	})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
