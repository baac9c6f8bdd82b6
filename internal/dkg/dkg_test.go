package dkg

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/drand/kyber/share"

	"github.com/bcrb-net/bcrb/keys"
)

// A table seats a whole group, by member number, with a disk for each.
type table struct {
	testing.TB
	group *keys.Group
	ids   []*keys.Identity
	disks [][]byte
	parts []*Ceremony
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newTable(tb testing.TB, n int) *table {
	ids := make([]*keys.Identity, n)
	members := make([]keys.Member, n)
	for i := range ids {
		ids[i] = must(keys.NewIdentity(fmt.Sprint("m", i)))
		members[i] = keys.Member{Name: ids[i].Name(), ID: ids[i].ID()}
	}
	return seat(tb, must(keys.NewGroup("test", members)), ids)
}

func seat(tb testing.TB, g *keys.Group, ids []*keys.Identity) *table {
	n := len(ids)
	t := &table{TB: tb, group: g, ids: make([]*keys.Identity, n), disks: make([][]byte, n), parts: make([]*Ceremony, n)}
	for _, id := range ids {
		i, _ := g.Number(id.ID())
		t.ids[i] = id
		t.restart(i)
	}
	return t
}

func (t *table) restart(i int) {
	t.parts[i] = must(New(t.ids[i], t.group, t.disks[i], func(state []byte) error {
		t.disks[i] = state
		return nil
	}))
}

// twin is member i run a second time, with other secrets.
func (t *table) twin(i int) *Ceremony {
	return must(New(t.ids[i], t.group, nil, func([]byte) error { return nil }))
}

func (t *table) tell(from, to *Ceremony) {
	t.Helper()
	for _, s := range from.Statements() {
		if err := to.Receive(from.self, must(s.For(to.self))); err != nil {
			t.Fatalf("member %d stopped on hearing member %d: %v", to.self, from.self, err)
		}
	}
}

// round lets everybody hear everybody once. Two rounds finish a ceremony.
func (t *table) round() {
	t.Helper()
	for _, to := range t.parts {
		for _, from := range t.parts {
			if from != to {
				t.tell(from, to)
			}
		}
	}
}

func (t *table) forge(from, to int, k kind, body []byte) []byte {
	return must(Statement{id: t.ids[from], group: t.group, kind: k, body: body}.For(to))
}

func (t *table) dealBody(from, to int) []byte {
	_, body, err := openMessage(t.group, from, to, must(t.parts[from].Statements()[0].For(to)))
	if err != nil {
		t.Fatal(err)
	}
	return body
}

// requireOneKey checks that all have finished, and that a quorum of the shares opens a ciphertext.
func (t *table) requireOneKey() {
	t.Helper()
	rings := make([]*keys.Keyring, len(t.parts))
	for i, part := range t.parts {
		cert, share := part.Result()
		if cert == nil {
			t.Fatalf("member %d has not finished", i)
		}
		rings[i] = must(keys.NewKeyring(t.ids[i], t.group, cert, share))
		if rings[i].KeyHash() != rings[0].KeyHash() {
			t.Fatalf("members 0 and %d have different keys", i)
		}
	}
	sealed := rings[0].Seal(1, append(make([]byte, keys.SealPrefix), "hello"...))
	var shares []keys.MemberShare
	for _, ring := range rings[t.group.Faults():] {
		shares = append(shares, keys.MemberShare{Member: ring.Self(), Share: must(ring.Share(sealed.Capsule))})
	}
	opened, err := rings[len(rings)-1].Open(sealed, shares, nil)
	if err != nil || string(opened.Plaintext) != "hello" {
		t.Fatalf("the shares opened %q, %v", opened.Plaintext, err)
	}
}

func TestNobodyHoldsTheGroupsSecret(t *testing.T) {
	tab := newTable(t, 4)
	tab.round()
	tab.round()
	var shares []*share.PriShare
	for i, part := range tab.parts {
		shares = append(shares, &share.PriShare{I: i, V: part.state.signed.secret})
	}
	secret := must(share.RecoverSecret(ristretto{}, shares, 3, 4))
	if !new(point).Mul(secret, nil).Equal(tab.parts[0].state.signed.public.Commit()) {
		t.Fatal("the shares do not give the group's key")
	}
	// The key takes a term from every member, and none gives its term away.
	rest := secret.Clone()
	for i, part := range tab.parts {
		term := secretPolynomial(part.state.seed, 3).Secret()
		if term.Equal(new(scalar)) || term.Equal(secret) {
			t.Errorf("member %d adds nothing, or everything", i)
		}
		rest.Sub(rest, term)
		for _, s := range part.Statements() {
			for to := range tab.parts {
				if bytes.Contains(must(s.For(to)), must(term.MarshalBinary())) {
					t.Errorf("member %d sends its term to member %d", i, to)
				}
			}
		}
	}
	if !rest.Equal(new(scalar)) {
		t.Error("the key is not the sum of all members' terms")
	}
}

// Messages arrive in any order. Members die between them, and just before or
// after a write reaches the disk.
func TestKillsAnywhereLeaveOneKey(t *testing.T) {
	killed := errors.New("killed")
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		n := 2 + rng.IntN(4)
		tab := newTable(t, n)
		said := make(map[[2]int][]byte) // by member and kind, to catch one that contradicts itself
		for range 150 {
			from, to := rng.IntN(n), rng.IntN(n)
			if from == to {
				if rng.IntN(6) == 0 {
					tab.restart(to)
				}
				continue
			}
			statements := tab.parts[from].Statements()
			s := statements[rng.IntN(len(statements))]
			key := [2]int{from, int(s.kind)}
			if said[key] != nil && !bytes.Equal(said[key], s.body) {
				t.Fatalf("seed %d: member %d changed its statement of kind %d", seed, from, s.kind)
			}
			said[key] = s.body

			fate, before := rng.IntN(4), len(tab.parts[to].Statements())
			tab.parts[to].save = func(state []byte) error {
				if fate != 0 {
					tab.disks[to] = state
				}
				if fate < 2 {
					return killed
				}
				return nil
			}
			switch err := tab.parts[to].Receive(from, must(s.For(to))); {
			case err == nil:
			case errors.Is(err, killed) && len(tab.parts[to].Statements()) == before:
				tab.restart(to)
			default:
				t.Fatalf("seed %d: member %d stopped with %v, having made %d statements", seed, to, err, len(tab.parts[to].Statements()))
			}
		}
		for i := range n {
			tab.restart(i)
		}
		tab.round()
		tab.round()
		tab.requireOneKey()
	}
}

func TestBadDealIsBlamedOnItsDealer(t *testing.T) {
	const dealer, victim = 2, 0
	tab := newTable(t, 4)
	good := tab.dealBody(dealer, victim)
	withElement := func(i int, fill byte) []byte {
		bad := slices.Clone(good)
		copy(bad[i*elementSize:], bytes.Repeat([]byte{fill}, elementSize))
		return bad
	}
	ofThreshold := func(threshold int) []byte {
		secret := secretPolynomial([32]byte{1}, threshold)
		return deal{secret.Commit(nil), secret.Eval(victim).V}.encode()
	}
	for _, c := range []struct {
		cause string
		deals [][]byte
	}{
		{"does not lie on the polynomial", [][]byte{tab.dealBody(dealer, 1)}},
		{"it has 96 bytes", [][]byte{ofThreshold(2)}},
		{"it has 160 bytes", [][]byte{ofThreshold(4)}},
		{"it has 0 bytes", [][]byte{nil}},
		{"coefficient 2 is zero", [][]byte{withElement(2, 0)}},
		{"coefficient 1 is not a point", [][]byte{withElement(1, 0xff)}},
		{"not a reduced scalar", [][]byte{withElement(3, 0xff)}},
		{"it has 96 bytes", [][]byte{good, ofThreshold(2)}},
	} {
		tab.restart(victim)
		var err error
		for _, body := range c.deals {
			err = tab.parts[victim].Receive(dealer, tab.forge(dealer, victim, kindDeal, body))
		}
		bad, ok := errors.AsType[*BadDealError](err)
		if !ok || bad.Dealer.ID != tab.ids[dealer].ID() || !strings.Contains(err.Error(), c.cause) {
			t.Fatalf("got %v, want member %d blamed with %q", err, dealer, c.cause)
		}
		if tab.parts[victim].Receive(dealer, tab.forge(dealer, victim, kindDeal, good)) == nil {
			t.Fatalf("%s: the member went on", c.cause)
		}
		// The others learn of it, but the dealer says nothing in answer.
		tab.restart(dealer)
		tab.tell(tab.parts[victim], tab.parts[dealer])
		if got := tab.parts[dealer].Standing(victim).Problem; !strings.Contains(got, tab.ids[dealer].Name()) {
			t.Fatalf("%s: the complaint shows as %q", c.cause, got)
		}
		if len(tab.parts[dealer].Statements()) != 1 {
			t.Fatalf("%s: a complaint was answered", c.cause)
		}
	}
}

func TestTwoFacedDealerCannotSplitTheGroup(t *testing.T) {
	const liar = 3
	for fooled := 1; fooled < 1<<liar-1; fooled++ { // every way to divide the others
		tab := newTable(t, 4)
		faces := []*Ceremony{tab.parts[liar], tab.twin(liar)}
		for round := range 6 {
			for i := range liar {
				if round == 3 { // no restart makes a member sign again
					tab.restart(i)
				}
				for j := range liar {
					if i != j {
						tab.tell(tab.parts[j], tab.parts[i])
					}
				}
				tab.tell(tab.parts[i], faces[0])
				tab.tell(tab.parts[i], faces[1])
				face := fooled >> i & 1
				if round >= 3 {
					face = round & 1
				}
				tab.tell(faces[face], tab.parts[i])
			}
		}
		for i := range liar {
			if cert, _ := tab.parts[i].Result(); cert != nil {
				t.Fatalf("division %03b: member %d finished", fooled, i)
			}
			for j := range liar {
				apart := fooled>>i&1 != fooled>>j&1
				if s := tab.parts[i].Standing(j); s.Signed == apart || strings.Contains(s.Problem, "dealt two ways") != apart {
					t.Fatalf("division %03b: member %d sees member %d as %+v", fooled, i, j, s)
				}
			}
		}
	}
}

func TestNothingTurnsASignerFromItsCertificate(t *testing.T) {
	tab := newTable(t, 4)
	tab.round()
	tab.round()
	tab.restart(0)
	other := newTable(t, 1)
	otherCert, _ := other.parts[0].Result()
	result := tab.parts[0].members[0].result
	for _, msg := range [][]byte{
		tab.forge(1, 0, kindDeal, []byte("bad")),
		must(tab.twin(1).Statements()[0].For(0)),
		tab.forge(1, 0, kindSignature, make([]byte, 96)),
		tab.forge(1, 0, kindSignature, append(result[:], make([]byte, 64)...)),
		tab.forge(1, 0, kindComplaint, []byte{2}),
		tab.forge(1, 0, kindCertificate, otherCert.Marshal()),
	} {
		if err := tab.parts[0].Receive(1, msg); err != nil || tab.parts[0].Standing(1).Signed {
			t.Fatalf("got %v and %+v", err, tab.parts[0].Standing(1))
		}
	}
	tab.tell(tab.parts[2], tab.parts[0])
	tab.requireOneKey()
}

func TestStrayMessagesCountForNothing(t *testing.T) {
	tab := newTable(t, 4)
	again := seat(t, must(keys.NewGroup("test", tab.group.Members())), tab.ids)
	tampered := tab.forge(1, 0, kindDeal, tab.dealBody(1, 0))
	tampered[headerSize] ^= 1
	for _, c := range []struct {
		problem string
		msg     []byte
	}{
		{"another group", must(again.parts[1].Statements()[0].For(0))},
		{"other members", must(tab.parts[1].Statements()[0].For(2))},
		{"other members", must(tab.parts[2].Statements()[0].For(0))},
		{"bad signature", tampered},
		{"length", tampered[:headerSize]},
		{"malformed", tab.forge(1, 0, 9, nil)},
		{"malformed", tab.forge(1, 0, kindComplaint, []byte{4})},
		{"malformed", tab.forge(1, 0, kindSignature, []byte{1})},
		{"invalid certificate", tab.forge(1, 0, kindCertificate, []byte("x"))},
	} {
		tab.restart(0)
		err := tab.parts[0].Receive(1, c.msg)
		if s := tab.parts[0].Standing(1); err != nil || s.Dealt || !strings.Contains(s.Problem, c.problem) {
			t.Errorf("got %v and %+v, want the problem %q", err, s, c.problem)
		}
	}
}

func TestUnusableStateIsNeverReplaced(t *testing.T) {
	tab := newTable(t, 2)
	tab.round()
	good := tab.disks[0]
	bad := [][]byte{tab.disks[1], {}, good[:len(good)-1]}
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1
		bad = append(bad, flipped)
	}
	for i, saved := range bad {
		_, err := New(tab.ids[0], tab.group, saved, func([]byte) error { return errors.New("overwritten") })
		if !errors.Is(err, ErrBadState) {
			t.Fatalf("case %d: got %v", i, err)
		}
	}
}

func TestLargestCertificateFitsInAMessage(t *testing.T) {
	ids := make([]*keys.Identity, 128)
	members := make([]keys.Member, len(ids))
	for i := range ids {
		ids[i] = must(keys.NewIdentity(fmt.Sprintf("%064d", i)))
		members[i] = keys.Member{Name: ids[i].Name(), ID: ids[i].ID()}
	}
	g := must(keys.NewGroup(strings.Repeat(`"`, 255), members))
	cert, _, err := keys.Deal(g, ids)
	if err != nil {
		t.Fatal(err)
	}
	if size := len(must(CertificateStatement(ids[0], g, cert).For(1))); size > MaxMessageSize {
		t.Fatalf("it takes %d bytes", size)
	}
}
