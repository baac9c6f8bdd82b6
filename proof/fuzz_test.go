package proof_test

import (
	"encoding/json"
	"reflect"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

// mustBeSent fails unless the group sent m. The fuzzer has no keys, so it must not get anything else accepted.
func mustBeSent(t *testing.T, g *notary.Group, m proof.Message) {
	m.Index = 0
	if !slices.ContainsFunc(g.Messages, func(sent proof.Message) bool { sent.Index = 0; return compact(sent) == compact(m) }) {
		t.Errorf("accepted %+v", m)
	}
}

func FuzzProof(f *testing.F) {
	g := replaced()
	for index := range g.Messages {
		f.Add([]byte(compact(g.Proof(index + 1))))
	}
	f.Add(founded().Proof(1).Marshal())
	f.Fuzz(func(t *testing.T, file []byte) {
		p, err := proof.Parse(file)
		if err != nil {
			return
		}
		if again, err := proof.Parse(p.Marshal()); err != nil || !reflect.DeepEqual(again, p) {
			t.Errorf("%+v was read back as %+v, %v", p, again, err)
		}
		if _, err := p.Verify(proof.TrustGroup(g.Files[0])); err == nil {
			mustBeSent(t, g, p.Message)
		}
	})
}

func FuzzPages(f *testing.F) {
	g := replaced()
	f.Add([]byte(compact(founded().Page(0, 2))), []byte(compact(g.Page(1, 4))))
	f.Add([]byte(compact(g.Page(0, 4))), []byte(compact(g.Page(4, 5))))
	f.Add([]byte(`{"start":{"`+alice.String()+`":1}}`), []byte(compact(g.Page(0, 4, "news"))))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		v := must(proof.NewVerifier(proof.TrustGroup(g.Files[0]), proof.Query{After: parseSeqs(at(0, 0, 0))}))
		had := v.Cursor()
		for _, data := range [][]byte{first, second} {
			var page proof.Page
			if json.Unmarshal(data, &page) != nil {
				continue
			}
			_ = page.Chain.CheckLinks() // it must not panic
			shown, _ := v.Verify(page)
			for _, m := range shown {
				mustBeSent(t, g, m)
				if had[m.Sender]++; m.Seq != had[m.Sender] {
					t.Errorf("seq %d of %s was shown in place of %d", m.Seq, m.Name, had[m.Sender])
				}
			}
			if !reflect.DeepEqual(v.Cursor(), had) {
				t.Errorf("the cursor is %v, but %v was shown", v.Cursor(), had)
			}
		}
	})
}

func FuzzTrust(f *testing.F) {
	f.Add(fingerprint(founded(), 0))
	f.Add(founded().Latest().ID().String())
	f.Fuzz(func(t *testing.T, text string) {
		if trust, err := proof.ParseTrust(text); err == nil && must(proof.ParseTrust(trust.String())) != trust {
			t.Errorf("%q does not read back", text)
		}
	})
}
