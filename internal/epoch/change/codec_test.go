package change

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
)

// samples returns a notice from member a and a saved state. Every field in them has a value.
func samples(t testing.TB) (*world, Notice, *SavedState) {
	w := newWorld(t, "abcd")
	w.change("abcd", "abce")
	a, g := w.node('a'), w.propose("abc")
	w.approve("abc", g)
	l := a.saved.clone()
	l.renewals, l.quietUntil, l.contested, l.dismissed, l.lastSeq = 3, w.now.Add(firstPause), true, true, 9
	l.winner = keys.GroupID{7}
	return w, Notice{
		Role: Leaver, Epoch: 1, Copying: true, ID: g.Predecessor().ID(), Backs: g, Awaits: g.ID(),
		Confirmations: []Confirmation{Confirm(a.identity, g.ID())},
		Proofs:        []Proof{l.find(g.ID()).Proof, {Group: g, Certificate: w.dealt[g.ID()]}},
		End:           &End{Of: w.first.ID(), Successor: g.Predecessor().ID(), Outcome: a.position.Membership, Settled: true, Former: true},
	}, l
}

func TestRoundTrips(t *testing.T) {
	w, full, saved := samples(t)
	for _, n := range []Notice{{}, {End: &End{Former: true}}, full} {
		if got, err := new(Codec).DecodeNotice(w.id('a'), w.codec.EncodeNotice(n)); err != nil || !reflect.DeepEqual(got, n) {
			t.Errorf("%+v came back as %+v, %v", n, got, err)
		}
	}
	if got, err := new(Codec).DecodeSavedState(w.codec.EncodeSavedState(saved)); err != nil || !reflect.DeepEqual(got, saved) {
		t.Errorf("%+v came back as %+v, %v", saved, got, err)
	}
}

// The expected bytes are written by hand from the manual's page on formats.
func TestLayouts(t *testing.T) {
	id := func(first byte) string { return fmt.Sprintf("%02x%062d", first, 0) }
	notice := Notice{
		Role: Rejoiner, Epoch: 300, Copying: true, ID: keys.GroupID{1}, Awaits: keys.GroupID{2},
		End: &End{Of: keys.GroupID{3}, Successor: keys.GroupID{4}, Settled: true},
	}
	want := "02" + "ac02" + "01" + id(1) + id(2) + "000000" + id(3) + id(4) + "0100"
	if got := fmt.Sprintf("%x", new(Codec).EncodeNotice(notice)); got != want {
		t.Errorf("the notice is\n%s, want\n%s", got, want)
	}

	saved := &SavedState{epoch: keys.GroupID{1}, approved: keys.GroupID{2}, contested: true, renewals: 3, lastSeq: 4, ended: 6, unsettled: []uint64{5}}
	data := new(Codec).EncodeSavedState(saved)
	want = fmt.Sprintf("%x%s%x", "bcrb changes 1\n", id(1)+id(2)+"0100"+"0000030406"+"0105"+"00", sha256.Sum256(data[:len(data)-32]))
	if got := fmt.Sprintf("%x", data); got != want {
		t.Errorf("the ledger is\n%s, want\n%s", got, want)
	}
}

func TestAConfirmationSignsTheTaggedID(t *testing.T) {
	signer, successor := must(keys.NewIdentity("a")), keys.GroupID{1, 2, 3}
	c, tag := Confirm(signer, successor), "bcrb/1 confirmation"
	if !ed25519.Verify([]byte(signer.ID())[6:], slices.Concat([]byte{byte(len(tag))}, []byte(tag), successor[:]), c.Signature[:]) {
		t.Error("the signature does not verify")
	}
}

func TestBadNoticesAreRefused(t *testing.T) {
	w, good, _ := samples(t)
	approvalCert := good.Proofs[0]
	signers := slices.Sorted(maps.Keys(approvalCert.Confirmations))
	edited := func(edit func(map[int]Signature)) Notice {
		p := approvalCert
		p.Confirmations = maps.Clone(p.Confirmations)
		edit(p.Confirmations)
		return Notice{Proofs: []Proof{p}}
	}
	for why, n := range map[string]Notice{
		"no such role":              {Role: roles},
		"backs in another epoch":    {ID: w.first.ID(), Backs: good.Backs},
		"backs no successor":        {Backs: w.first},
		"another's confirmation":    {Confirmations: []Confirmation{Confirm(w.node('b').identity, good.Awaits)}},
		"too many confirmations":    {Confirmations: slices.Repeat(good.Confirmations, maxConfirmed+2)},
		"too many proofs":           {Proofs: slices.Repeat(good.Proofs[:1], maxProofs+1)},
		"no certificate":            {Proofs: []Proof{{Group: good.Backs}}},
		"confirmed, no certificate": {Proofs: []Proof{{Group: good.Backs, Confirmations: approvalCert.Confirmations}}},
		"another's certificate":     {Proofs: []Proof{{Group: good.Backs, Certificate: w.dealt[good.ID]}}},
		"a confirmation short":      edited(func(all map[int]Signature) { delete(all, signers[2]) }),
		"a confirmation over":       edited(func(all map[int]Signature) { all[4] = Signature{} }),
		"a forged confirmation":     edited(func(all map[int]Signature) { all[signers[0]] = all[signers[1]] }),
	} {
		if _, err := w.codec.DecodeNotice(w.id('a'), w.codec.EncodeNotice(n)); err == nil {
			t.Errorf("%s: accepted", why)
		}
	}

	twice, entry := w.codec.EncodeNotice(Notice{Proofs: []Proof{approvalCert}}), 1+len(Signature{})
	copy(twice[len(twice)-entry:], twice[len(twice)-2*entry:])
	wantError(t, errorOf(w.codec.DecodeNotice(w.id('a'), twice)), "malformed")

	good.End = nil // End is optional, so a notice cut off before it would be valid
	whole := w.codec.EncodeNotice(good)
	for length := 0; length < len(whole); length += 1 + length/16 {
		if _, err := w.codec.DecodeNotice(w.id('a'), whole[:length]); err == nil {
			t.Errorf("accepted %d bytes of %d", length, len(whole))
		}
	}
}

func withChecksum(body []byte) []byte {
	sum := sha256.Sum256(body)
	return slices.Concat(body, sum[:])
}

func TestBadSavedStatesAreRefused(t *testing.T) {
	w, _, saved := samples(t)
	data := w.codec.EncodeSavedState(saved)
	body := data[:len(data)-sha256.Size]
	for _, damaged := range [][]byte{nil, body, bytes.Replace(data, []byte("test"), []byte("text"), 1)} {
		wantError(t, errorOf(w.codec.DecodeSavedState(damaged)), "damaged")
	}
	wantError(t, errorOf(w.codec.DecodeSavedState(withChecksum([]byte("bcrb changes 2\n")))), "another version")
	wantError(t, errorOf(w.codec.DecodeSavedState(withChecksum(body[:len(body)-1]))), "malformed")
	wantError(t, errorOf(w.codec.DecodeSavedState(w.codec.EncodeSavedState(&SavedState{ended: 1, unsettled: []uint64{1}}))), "malformed")
}

// FuzzDecoders checks that any input which is accepted is unchanged after encoding and decoding it again, and
// that a machine can handle it.
func FuzzDecoders(f *testing.F) {
	w, notice, saved := samples(f)
	stored := w.codec.EncodeSavedState(saved)
	for _, seed := range [][]byte{w.codec.EncodeNotice(Notice{}), w.codec.EncodeNotice(notice), stored[:len(stored)-sha256.Size]} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if l, err := w.codec.DecodeSavedState(withChecksum(data)); err == nil {
			if _, err := w.codec.DecodeSavedState(w.codec.EncodeSavedState(l)); err != nil {
				t.Fatal(err)
			}
		}
		standing, standingErr := DecodePrefix(data[:min(len(data), 80)])
		n, err := w.codec.DecodeNotice(w.id('a'), data)
		if err != nil {
			return
		}
		want := Notice{Role: n.Role, Epoch: n.Epoch, Copying: n.Copying, ID: n.ID, Awaits: n.Awaits}
		if standingErr != nil || !reflect.DeepEqual(standing, want) {
			t.Fatalf("the start of %+v was read as %+v, %v", n, standing, standingErr)
		}
		if again, err := w.codec.DecodeNotice(w.id('a'), w.codec.EncodeNotice(n)); err != nil || !reflect.DeepEqual(again, n) {
			t.Fatalf("%+v came back as %+v, %v", n, again, err)
		}
		b := w.node('b')
		b.Hear(w.id('a'), n)
		if plan := b.Step(w.now); plan.Start != nil || plan.Stop != nil {
			t.Fatalf("one member's word led to %+v", plan)
		}
		b.Contacts()
		b.NoticeFor(w.id('a'))
		b.View(w.now)
	})
}
