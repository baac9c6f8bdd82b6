package keys

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

func TestKeyringChecksTheWholeBinding(t *testing.T) {
	f := newFixture(4)
	id, g := f.ids[0], f.group
	other := must(NewGroup(g.name, g.members))
	otherCert, otherShares, _ := Deal(other, f.ids)
	_, redealt, _ := Deal(g, f.ids)
	relabelled := must(NewShare(g, id.id, encodeScalar(f.shares[1].secret)))

	wantError(t, errorOf(NewKeyring(testIdentity("x"), g, f.cert, f.shares[0])), "not a member")
	wantError(t, errorOf(NewKeyring(id, g, f.cert, f.shares[1])), "share belongs to another peer ID", f.ids[1].id.String())
	wantError(t, errorOf(NewKeyring(id, g, f.cert, otherShares[0])), "share belongs to another group", other.Fingerprint())
	wantError(t, errorOf(NewKeyring(id, g, otherCert, f.shares[0])), "certificate belongs to another group")
	wantError(t, errorOf(NewKeyring(id, g, f.cert, redealt[0])), "does not fit")
	wantError(t, errorOf(NewKeyring(id, g, f.cert, relabelled)), "does not fit")
	wantError(t, errorOf(ParseCertificate(otherCert.Marshal(), g)), "certificate belongs to another group")

	if must(NewKeyring(id, other, otherCert, otherShares[0])).MarkKey() == f.ring(0).MarkKey() || f.ring(1).MarkKey() == f.ring(0).MarkKey() {
		t.Error("a mark key is shared between groups or members")
	}
}

func TestCertificateNeedsEverySignature(t *testing.T) {
	f := newFixture(4)
	g, p := f.group, f.cert.Polynomial()
	var sigs [][]byte
	for i, id := range f.ids {
		sigs = append(sigs, must(id.SignKey(g, p)))
		if err := VerifyKeySignature(g, i, p, sigs[i]); err != nil {
			t.Error(err)
		}
	}
	must(NewCertificate(g, p, sigs))
	wantError(t, errorOf(NewCertificate(g, p, sigs[:3])), "3 signatures")
	for i := range sigs {
		for _, wrong := range [][]byte{nil, sigs[(i+1)%4], must(f.ids[i].SignKey(g, Polynomial{p[0], p[2], p[1]}))} {
			changed := slices.Clone(sigs)
			changed[i] = wrong
			wantError(t, errorOf(NewCertificate(g, p, changed)), "signature of "+g.members[i].Name)
			wantError(t, VerifyKeySignature(g, i, p, wrong), "does not match")
		}
	}
	wantError(t, errorOf(NewCertificate(must(NewGroup(g.name, g.members)), p, sigs)), "does not match")
	wantError(t, VerifyKeySignature(g, 4, p, sigs[0]), "no member number")
	wantError(t, errorOf(testIdentity("x").SignKey(g, p)), "not a member")
}

func TestWeakPolynomialsAreNeitherSignedNorAccepted(t *testing.T) {
	f := newFixture(4)
	p := f.cert.Polynomial()
	for _, test := range []struct {
		p    Polynomial
		want string
	}{
		{p[:2], "2 coefficients"},
		{append(p, p[0]), "4 coefficients"},
		{Polynomial{{}, p[1], p[2]}, "is zero"},
		{Polynomial{p[0], p[1], {}}, "is zero"},
		{Polynomial{p[0], {1}, p[2]}, "coefficient 1"},
	} {
		wantError(t, errorOf(f.ids[0].SignKey(f.group, test.p)), test.want)
		wantError(t, errorOf(NewCertificate(f.group, test.p, f.cert.signatures)), test.want)
	}
}

func TestDealTakesEachMemberOnceInAnyOrder(t *testing.T) {
	f := newFixture(4)
	ids := slices.Clone(f.ids)
	slices.Reverse(ids)
	cert, shares, err := Deal(f.group, ids)
	if err != nil {
		t.Fatal(err)
	}
	for i, id := range ids {
		if k := must(NewKeyring(id, f.group, cert, shares[i])); k.Self() != 3-i || k.KeyHash() == f.ring(0).KeyHash() {
			t.Errorf("identity %d has number %d, or the key is not fresh", i, k.Self())
		}
	}
	for want, ids := range map[string][]*Identity{
		"all 4 members": ids[:3],
		"twice":         {ids[0], ids[1], ids[2], ids[0]},
		"not a member":  {ids[0], ids[1], ids[2], testIdentity("x")},
	} {
		_, _, err := Deal(f.group, ids)
		wantError(t, err, want)
	}
}

func TestDamagedSecretsAreRefusedWithoutBeingShown(t *testing.T) {
	f := newFixture(4)
	for _, file := range []struct {
		data   []byte
		secret string
		parse  func([]byte) error
	}{
		{f.ids[0].Marshal(), fmt.Sprintf("%x", f.ids[0].seed[:]), func(b []byte) error { return errorOf(ParseIdentity(b)) }},
		{f.shares[0].Marshal(), fmt.Sprintf("%x", scalarBytes(f.shares[0].secret)), func(b []byte) error { return errorOf(ParseShare(b)) }},
	} {
		quoted := textfile.Quote(file.secret)
		for _, damaged := range []string{file.secret, quoted[:60], quoted[:60] + `"`, quoted[:63] + `ff"`, "[" + quoted + "]", "\"\"\n" + file.secret + " = 1"} {
			err := file.parse([]byte(strings.Replace(string(file.data), quoted, damaged, 1)))
			if err == nil || strings.Contains(err.Error(), file.secret[20:50]) {
				t.Errorf("with %s: %v", damaged, err)
			}
		}
	}
	wantError(t, errorOf(NewShare(f.group, f.ids[0].id, [32]byte(bytes.Repeat([]byte{0xff}, 32)))), "canonical")
	wantError(t, errorOf(NewShare(f.group, testIdentity("x").id, [32]byte{})), "not a member")
}

func TestSecretsDoNotPrint(t *testing.T) {
	f := newFixture(4)
	k, key := f.ring(0), BatchKey{1, 2, 3}
	id, share := f.ids[0], f.shares[0]
	type holder struct {
		id    Identity
		share Share
		ring  Keyring
	}
	var secrets []string
	for _, b := range [][]byte{id.seed[:8], scalarBytes(share.secret)[:8], key[:8]} {
		secrets = append(secrets, fmt.Sprintf("%x", b), strings.Trim(fmt.Sprintf("%d", b), "[]"), string(b),
			strings.Trim(fmt.Sprintf("%#v", b)[6:], "{}"))
	}
	check := func(verb string, values ...any) {
		for _, value := range values {
			text := fmt.Sprintf(verb, value)
			if slices.ContainsFunc(secrets, func(s string) bool { return strings.Contains(text, s) }) {
				t.Errorf("%s of %T shows a secret: %s", verb, value, text)
			}
		}
	}
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
		check(verb, id, *id, share, *share, k, *k, key, Opened{Key: key}, []*Share{share})
	}
	// fmt does not call Format for values in unexported fields.
	for _, verb := range []string{"%v", "%+v", "%#v"} {
		check(verb, holder{*id, *share, *k})
	}
}
