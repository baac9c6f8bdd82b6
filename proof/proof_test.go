package proof_test

import (
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

func TestAnEpochHasTheIDOfItsGroupFile(t *testing.T) {
	for _, file := range []string{"group.toml", "successor.toml"} {
		g := must(keys.ParseGroup(must(os.ReadFile("../keys/testdata/" + file))))
		want := proof.NewEpoch(g, "")
		var got proof.Epoch
		if err := json.Unmarshal([]byte(compact(want)), &got); err != nil || got.ID() != g.ID() || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", file, got, err)
		}
		if got.Faults() != g.Faults() || got.Protocol() != g.Protocol() || got.Name() != g.Name() || got.Members()[0].Addrs != nil {
			t.Errorf("%s: got %+v", file, got)
		}
	}
}

func TestAChainAloneIsCheckedLinkByLink(t *testing.T) {
	g, rival := replaced(), founded()
	g.Change(founders...)
	rival.Change(thieves...)
	unsigned, misnamed := g.Chain[1], rival.Chain[1]
	unsigned.Succession, misnamed.Succession = "", g.Chain[1].Succession
	for name, c := range map[string]struct {
		chain proof.Chain
		want  error
	}{
		"whole":           {g.Chain, nil},
		"from the middle": {g.Chain[1:], nil},
		"with a hole":     {proof.Chain{g.Chain[0], g.Chain[2]}, proof.ErrUntrusted},
		"unsigned":        {proof.Chain{g.Chain[0], unsigned, g.Chain[2]}, proof.ErrForged},
		"other successor": {proof.Chain{g.Chain[0], misnamed}, proof.ErrForged},
	} {
		if err := c.chain.CheckLinks(); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestARefusalSaysWhyTheChainMissesTheTrustedEpoch(t *testing.T) {
	g := replaced()
	g.Change(founders...)
	g.Change(newcomers...)
	late := g.Proof(1)
	late.Chain = late.Chain[3:]
	for _, c := range []struct {
		trust proof.Trust
		proof *proof.Proof
		want  error
		says  string
	}{
		{proof.TrustGroup(g.Files[1]), founded().Proof(1), proof.ErrTooEarly, "of epoch 0, and the trusted epoch is 1"},
		{proof.TrustID(g.Files[1].ID()), founded().Proof(1), proof.ErrUntrusted, "the signers are too early"},
		{proof.TrustID(g.Files[0].ID()), late, proof.ErrUntrusted, "confirms its fingerprint, " + fingerprint(g, 3)},
		{proof.TrustID(g.Files[2].ID()), late, proof.ErrUntrusted, "starts after the trusted epoch"},
		{proof.TrustGroup(g.Files[1]), late, proof.ErrUntrusted, "starts after the trusted epoch"},
		{proof.TrustGroup(notary.New("other", founders...).Files[0]), late, proof.ErrUntrusted, "not that of the trusted group file"},
		{proof.Trust{}, founded().Proof(1), proof.ErrUntrusted, ""},
	} {
		if _, err := c.proof.Verify(c.trust); !errors.Is(err, c.want) || !strings.Contains(err.Error(), c.says) {
			t.Errorf("got %v, want %v and %q", err, c.want, c.says)
		}
	}
}

func TestOnlyAcceptedEpochsOfOneKeyAreWarnedOf(t *testing.T) {
	g := founded()
	g.Change(founders[:3]...)
	g.Change(newcomers...)
	for epoch, want := range []bool{true, true, false} {
		result := must(g.Proof(1).Verify(proof.TrustGroup(g.Files[epoch])))
		if got := result.Chain.Warning(); strings.Contains(got, "epoch 1 has") != want {
			t.Errorf("trusting epoch %d, the warning is %q", epoch, got)
		}
	}
}

func TestTrustAsPeopleWriteIt(t *testing.T) {
	id := founded().Latest().ID()
	short := id.Fingerprint()
	for text, want := range map[string]string{
		short: short, strings.ToUpper(short): short, "“" + short + "”\r\n": short, id.String()[:32]: short,
		strings.ReplaceAll(short, "-", " "): short, strings.ReplaceAll(short, "-", "–"): short, id.String(): id.String(),
	} {
		if trust, err := proof.ParseTrust(text); err != nil || trust.String() != want || !trust.Matches(id) {
			t.Errorf("%q: got %v, %v", text, trust, err)
		}
	}
	// A shorter prefix would be easier to forge.
	for _, text := range []string{"", short[:34], short + "-0000", short[:38] + "g"} {
		if trust, err := proof.ParseTrust(text); err == nil {
			t.Errorf("%q was read as %v", text, trust)
		}
	}
	if _, err := proof.NewVerifier(proof.Trust{}, proof.Query{}); err == nil {
		t.Error("a verifier was made with no trust")
	}
	if _, err := proof.NewVerifier(proof.TrustID(id), proof.Query{Topics: []string{"a b"}}); err == nil {
		t.Error("a verifier was made with a bad topic")
	}
}

func TestAProofFileAsPeopleSaveIt(t *testing.T) {
	g := founded()
	g.Publish("alice", "", "\x1b[2J \x7f \u202e € 😀 <b>\r\n> ```")
	want := g.Proof(5)
	clean := string(want.Marshal())
	if strings.ContainsFunc(clean, func(r rune) bool { return r != '\n' && (r < ' ' || r > '~') }) {
		t.Errorf("the file is not plain ASCII: %q", clean)
	}
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for name, file := range map[string]string{
		"as written": clean, "compact": compact(want), "byte-order mark": "\ufeff" + clean, "UTF-16": string(wide),
		"quoted in a mail": "> " + strings.ReplaceAll(clean, "\n", "\n> "), "in a code fence": "```json\n" + clean + "```\n",
	} {
		if got, err := proof.Parse([]byte(file)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

// JSON cannot carry these times, but a Go program can.
func TestATimeThatTheHashCannotTellApartIsRefused(t *testing.T) {
	g := founded()
	g.Messages[1].Time = time.Time{}
	for index, near := range map[int]time.Time{1: g.Messages[0].Time.Add(time.Nanosecond), 2: time.UnixMicro(0)} {
		p := g.Proof(index)
		p.Message.Time = near
		if _, err := p.Verify(proof.TrustGroup(g.Files[0])); !errors.Is(err, proof.ErrForged) {
			t.Errorf("%v: got %v", near, err)
		}
	}
}

func TestAPageHasABoundedSize(t *testing.T) {
	for _, c := range []struct {
		count, size int
		want        error
	}{
		{proof.MaxPageMessages, proof.MaxPageBytes / proof.MaxPageMessages, nil},
		{proof.MaxPageMessages + 1, 0, proof.ErrForged},
		{1, proof.MaxPageBytes + 1, proof.ErrForged},
	} {
		g := busy(c.count, c.size)
		v := must(proof.NewVerifier(proof.TrustGroup(g.Files[0]), proof.Query{}))
		if _, err := v.Verify(g.Page(0, c.count)); !errors.Is(err, c.want) {
			t.Errorf("%d messages of %d bytes: got %v, want %v", c.count, c.size, err, c.want)
		}
	}
}

// A source gives one page to many readers.
func TestAVerifierChangesNothingThatItIsGiven(t *testing.T) {
	g := replaced()
	page := g.Page(0, 4)
	page.Start, page.Messages[2].Name = signed.Seqs{alice: 1}, ""
	before, after := compact(page), signed.Seqs{bob: 1}
	for _, q := range []proof.Query{{BelieveStart: true}, {After: after, Topics: []string{"bids/1"}}} {
		v := must(proof.NewVerifier(proof.TrustGroup(g.Files[1]), q))
		must(v.Verify(page))
		clear(v.Cursor())
		if compact(page) != before || len(after) != 1 || after[bob] != 1 || len(v.Cursor()) != 2 {
			t.Errorf("the page is %s, the query's cursor %v, and the verifier's %v", compact(page), after, v.Cursor())
		}
	}
}

func TestAProofIsSmall(t *testing.T) {
	g := notary.New("team", founders...)
	g.Publish("alice", "news", "")
	if size := len(g.Proof(1).Marshal()); size >= 2<<10 {
		t.Errorf("a proof of nothing has %d bytes", size)
	}
}
