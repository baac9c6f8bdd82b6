package proof_test

import (
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

func TestProofAndPages(t *testing.T) {
	g := notary.New("team", "alice", "bob", "carol", "dave")
	g.Publish("alice", "a", "hello")
	g.Change("erin", "frank", "grace", "heidi")
	g.Publish("erin", "", "hi")
	trust := proof.TrustGroup(g.Files[0])
	p, err := proof.Parse(g.Proof(1).Marshal())
	if err != nil {
		t.Fatal(err)
	}
	if _, err := p.Verify(trust); err != nil {
		t.Fatal(err)
	}
	v, _ := proof.NewVerifier(trust, proof.Query{})
	for i := range 2 {
		if shown, err := v.Verify(g.Page(i, i+1)); err != nil || len(shown) != 1 {
			t.Fatal(shown, err)
		}
	}
	t.Logf("%s%s", p.Marshal(), g.Page(1, 2, "a*", "").Statement)
}
