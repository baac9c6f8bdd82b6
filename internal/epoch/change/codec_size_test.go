package change

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

func TestAPaddedProposalIsTakenWithoutItsPadding(t *testing.T) {
	w := newWorld(t, "a")
	good := multiaddr.StringCast("/ip4/192.0.2.1/tcp/1")
	g := must(w.propose("a").WithAddrs(0, []multiaddr.Multiaddr{multiaddr.StringCast("/dns/PAD/tcp/1"), good}))
	room := textfile.MaxSize - len(g.Marshal())
	for why, padded := range map[string]string{
		"a long address":                    `"/dns/` + strings.Repeat("a", 3000) + `/tcp/1"`,
		"a file at the limit":               `"/dns/` + strings.Repeat("a", room+len("PAD")) + `/tcp/1"`,
		"text that doubles as it is quoted": `'/dns/` + strings.Repeat(`\`, room*2/3) + `/tcp/1'`,
		"an earlier release's renewal":      `"/dns/` + strings.Repeat("a", 3*textfile.MaxSize) + `/tcp/1"`,
	} {
		file := bytes.Replace(g.Marshal(), []byte(`"/dns/PAD/tcp/1"`), []byte(padded), 1)
		p, err := w.codec.readProof(codec.NewReader(appendSized(nil, appendSized(appendSized(nil, file), nil))))
		if err != nil {
			t.Errorf("%s: %v", why, err)
		} else if addrs := p.Group.Member(0).Addrs; p.Group.ID() != g.ID() || len(addrs) != 1 || !addrs[0].Equal(good) {
			t.Errorf("%s: got %s with addresses %.80s", why, p.Group.Fingerprint(), addrs)
		}
	}
}

func TestTheFullestNoticeCanBeSent(t *testing.T) {
	var addrs []multiaddr.Multiaddr
	for port := range 32 {
		addrs = append(addrs, multiaddr.StringCast(fmt.Sprintf("/dns/%s/tcp/%d", strings.Repeat("a", 40), port)))
	}
	var ids []*keys.Identity
	var members []keys.Member
	for i := range keys.MaxMembers {
		id := must(keys.NewIdentity(fmt.Sprintf("%064d", i)))
		ids, members = append(ids, id), append(members, keys.Member{Name: id.Name(), ID: id.ID(), Addrs: addrs})
	}
	g := must(keys.NewGroup("full", members)).Renewal()
	cert, _, err := keys.Deal(g, ids)
	if err != nil {
		t.Fatal(err)
	}
	approvalCert := Proof{Group: g, Certificate: cert, Confirmations: map[int]Signature{}}
	for member := range g.Threshold() {
		approvalCert.Confirmations[member] = Signature{}
	}
	var c Codec
	notice := c.EncodeNotice(Notice{Backs: g, Proofs: slices.Repeat([]Proof{approvalCert}, maxProofs)})
	if spare := notices.MaxNotice - len(notice); spare < 1<<20 {
		t.Errorf("the notice leaves only %d bytes for the outcome", spare)
	}
	saved := must(c.DecodeSavedState(c.EncodeSavedState(&SavedState{successors: []*successor{{Proof: Proof{Group: g}}}})))
	for _, m := range saved.find(g.ID()).Group.Members() {
		if len(m.Addrs) < 4 || !m.Addrs[0].Equal(addrs[0]) {
			t.Fatalf("member %s is left with the addresses %s", m.Name, m.Addrs)
		}
	}
}
