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

// A testGroup is a whole group in a ceremony. Its slices are indexed by member number, and disks holds each
// member's saved state.
type testGroup struct {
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

func newTestGroup(tb testing.TB, n int) *testGroup {
	ids := make([]*keys.Identity, n)
	members := make([]keys.Member, n)
	for i := range ids {
		ids[i] = must(keys.NewIdentity(fmt.Sprint("m", i)))
		members[i] = keys.Member{Name: ids[i].Name(), ID: ids[i].ID()}
	}
	return testGroupOf(tb, must(keys.NewGroup("test", members)), ids)
}

func testGroupOf(tb testing.TB, g *keys.Group, ids []*keys.Identity) *testGroup {
	n := len(ids)
	t := &testGroup{TB: tb, group: g, ids: make([]*keys.Identity, n), disks: make([][]byte, n), parts: make([]*Ceremony, n)}
	for _, id := range ids {
		i, _ := g.Number(id.ID())
		t.ids[i] = id
		t.restart(i)
	}
	return t
}

func (t *testGroup) restart(i int) {
	t.parts[i] = must(New(t.ids[i], t.group, t.disks[i], func(state []byte) error {
		t.disks[i] = state
		return nil
	}))
}

// twin starts a second ceremony for member i, with other secrets.
func (t *testGroup) twin(i int) *Ceremony {
	return must(New(t.ids[i], t.group, nil, func([]byte) error { return nil }))
}

func (t *testGroup) tell(from, to *Ceremony) {
	t.Helper()
	for _, s := range from.Statements() {
		if err := to.Receive(from.self, must(s.For(to.self))); err != nil {
			t.Fatalf("member %d stopped on hearing member %d: %v", to.self, from.self, err)
		}
	}
}

// round passes every member's statements to every other member once. Two rounds finish a ceremony.
func (t *testGroup) round() {
	t.Helper()
	for _, to := range t.parts {
		for _, from := range t.parts {
			if from != to {
				t.tell(from, to)
			}
		}
	}
}

func (t *testGroup) forge(from, to int, k kind, body []byte) []byte {
	return must(Statement{id: t.ids[from], group: t.group, kind: k, body: body}.For(to))
}

func (t *testGroup) dealBody(from, to int) []byte {
	_, body, err := openMessage(t.group, from, to, must(t.parts[from].Statements()[0].For(to)))
	if err != nil {
		t.Fatal(err)
	}
	return body
}

// requireOneKey checks that all have finished, and that a quorum of the shares opens a ciphertext.
func (t *testGroup) requireOneKey() {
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
	tg := newTestGroup(t, 4)
	tg.round()
	tg.round()
	var shares []*share.PriShare
	for i, part := range tg.parts {
		shares = append(shares, &share.PriShare{I: i, V: part.state.signed.secret})
	}
	secret := must(share.RecoverSecret(ristretto{}, shares, 3, 4))
	if !new(point).Mul(secret, nil).Equal(tg.parts[0].state.signed.public.Commit()) {
		t.Fatal("the shares do not give the group's key")
	}
	// The key is the sum of one constant term from each member, and no member reveals its term.
	rest := secret.Clone()
	for i, part := range tg.parts {
		term := secretPolynomial(part.state.seed, 3).Secret()
		if term.Equal(new(scalar)) || term.Equal(secret) {
			t.Errorf("member %d adds nothing, or everything", i)
		}
		rest.Sub(rest, term)
		for _, s := range part.Statements() {
			for to := range tg.parts {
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

// Messages arrive in any order. Members are killed between messages, and just before or after a write reaches
// the disk.
func TestKillsAnywhereLeaveOneKey(t *testing.T) {
	killed := errors.New("killed")
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		n := 2 + rng.IntN(4)
		tg := newTestGroup(t, n)
		said := make(map[[2]int][]byte) // by member and kind, to catch one that contradicts itself
		for range 150 {
			from, to := rng.IntN(n), rng.IntN(n)
			if from == to {
				if rng.IntN(6) == 0 {
					tg.restart(to)
				}
				continue
			}
			statements := tg.parts[from].Statements()
			s := statements[rng.IntN(len(statements))]
			key := [2]int{from, int(s.kind)}
			if said[key] != nil && !bytes.Equal(said[key], s.body) {
				t.Fatalf("seed %d: member %d changed its statement of kind %d", seed, from, s.kind)
			}
			said[key] = s.body

			fate, before := rng.IntN(4), len(tg.parts[to].Statements())
			tg.parts[to].save = func(state []byte) error {
				if fate != 0 {
					tg.disks[to] = state
				}
				if fate < 2 {
					return killed
				}
				return nil
			}
			switch err := tg.parts[to].Receive(from, must(s.For(to))); {
			case err == nil:
			case errors.Is(err, killed) && len(tg.parts[to].Statements()) == before:
				tg.restart(to)
			default:
				t.Fatalf("seed %d: member %d stopped with %v, having made %d statements", seed, to, err, len(tg.parts[to].Statements()))
			}
		}
		for i := range n {
			tg.restart(i)
		}
		tg.round()
		tg.round()
		tg.requireOneKey()
	}
}

func TestBadDealIsBlamedOnItsDealer(t *testing.T) {
	const dealer, victim = 2, 0
	tg := newTestGroup(t, 4)
	good := tg.dealBody(dealer, victim)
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
		{"does not lie on the polynomial", [][]byte{tg.dealBody(dealer, 1)}},
		{"it has 96 bytes", [][]byte{ofThreshold(2)}},
		{"it has 160 bytes", [][]byte{ofThreshold(4)}},
		{"it has 0 bytes", [][]byte{nil}},
		{"coefficient 2 is zero", [][]byte{withElement(2, 0)}},
		{"coefficient 1 is not a point", [][]byte{withElement(1, 0xff)}},
		{"not a reduced scalar", [][]byte{withElement(3, 0xff)}},
		{"it has 96 bytes", [][]byte{good, ofThreshold(2)}},
	} {
		tg.restart(victim)
		var err error
		for _, body := range c.deals {
			err = tg.parts[victim].Receive(dealer, tg.forge(dealer, victim, kindDeal, body))
		}
		bad, ok := errors.AsType[*BadDealError](err)
		if !ok || bad.Dealer.ID != tg.ids[dealer].ID() || !strings.Contains(err.Error(), c.cause) {
			t.Fatalf("got %v, want member %d blamed with %q", err, dealer, c.cause)
		}
		if tg.parts[victim].Receive(dealer, tg.forge(dealer, victim, kindDeal, good)) == nil {
			t.Fatalf("%s: the member went on", c.cause)
		}
		// Other members learn of the complaint, but the dealer does not answer it.
		tg.restart(dealer)
		tg.tell(tg.parts[victim], tg.parts[dealer])
		if got := tg.parts[dealer].Status(victim).Problem; !strings.Contains(got, tg.ids[dealer].Name()) {
			t.Fatalf("%s: the complaint shows as %q", c.cause, got)
		}
		if len(tg.parts[dealer].Statements()) != 1 {
			t.Fatalf("%s: a complaint was answered", c.cause)
		}
	}
}

func TestTwoFacedDealerCannotSplitTheGroup(t *testing.T) {
	const liar = 3
	for fooled := 1; fooled < 1<<liar-1; fooled++ { // every way to divide the others
		tg := newTestGroup(t, 4)
		faces := []*Ceremony{tg.parts[liar], tg.twin(liar)}
		for round := range 6 {
			for i := range liar {
				if round == 3 { // a restart must not make a member sign again
					tg.restart(i)
				}
				for j := range liar {
					if i != j {
						tg.tell(tg.parts[j], tg.parts[i])
					}
				}
				tg.tell(tg.parts[i], faces[0])
				tg.tell(tg.parts[i], faces[1])
				face := fooled >> i & 1
				if round >= 3 {
					face = round & 1
				}
				tg.tell(faces[face], tg.parts[i])
			}
		}
		for i := range liar {
			if cert, _ := tg.parts[i].Result(); cert != nil {
				t.Fatalf("division %03b: member %d finished", fooled, i)
			}
			for j := range liar {
				apart := fooled>>i&1 != fooled>>j&1
				if s := tg.parts[i].Status(j); s.Signed == apart || strings.Contains(s.Problem, "dealt two ways") != apart {
					t.Fatalf("division %03b: member %d sees member %d as %+v", fooled, i, j, s)
				}
			}
		}
	}
}

func TestNothingTurnsASignerFromItsCertificate(t *testing.T) {
	tg := newTestGroup(t, 4)
	tg.round()
	tg.round()
	tg.restart(0)
	other := newTestGroup(t, 1)
	otherCert, _ := other.parts[0].Result()
	result := tg.parts[0].members[0].result
	for _, msg := range [][]byte{
		tg.forge(1, 0, kindDeal, []byte("bad")),
		must(tg.twin(1).Statements()[0].For(0)),
		tg.forge(1, 0, kindSignature, make([]byte, 96)),
		tg.forge(1, 0, kindSignature, append(result[:], make([]byte, 64)...)),
		tg.forge(1, 0, kindComplaint, []byte{2}),
		tg.forge(1, 0, kindCertificate, otherCert.Marshal()),
	} {
		if err := tg.parts[0].Receive(1, msg); err != nil || tg.parts[0].Status(1).Signed {
			t.Fatalf("got %v and %+v", err, tg.parts[0].Status(1))
		}
	}
	tg.tell(tg.parts[2], tg.parts[0])
	tg.requireOneKey()
}

func TestStrayMessagesCountForNothing(t *testing.T) {
	tg := newTestGroup(t, 4)
	again := testGroupOf(t, must(keys.NewGroup("test", tg.group.Members())), tg.ids)
	tampered := tg.forge(1, 0, kindDeal, tg.dealBody(1, 0))
	tampered[headerSize] ^= 1
	for _, c := range []struct {
		problem string
		msg     []byte
	}{
		{"another group", must(again.parts[1].Statements()[0].For(0))},
		{"other members", must(tg.parts[1].Statements()[0].For(2))},
		{"other members", must(tg.parts[2].Statements()[0].For(0))},
		{"bad signature", tampered},
		{"length", tampered[:headerSize]},
		{"malformed", tg.forge(1, 0, 9, nil)},
		{"malformed", tg.forge(1, 0, kindComplaint, []byte{4})},
		{"malformed", tg.forge(1, 0, kindSignature, []byte{1})},
		{"invalid certificate", tg.forge(1, 0, kindCertificate, []byte("x"))},
	} {
		tg.restart(0)
		err := tg.parts[0].Receive(1, c.msg)
		if s := tg.parts[0].Status(1); err != nil || s.Dealt || !strings.Contains(s.Problem, c.problem) {
			t.Errorf("got %v and %+v, want the problem %q", err, s, c.problem)
		}
	}
}

func TestUnusableStateIsNeverReplaced(t *testing.T) {
	tg := newTestGroup(t, 2)
	tg.round()
	good := tg.disks[0]
	bad := [][]byte{tg.disks[1], {}, good[:len(good)-1]}
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1
		bad = append(bad, flipped)
	}
	for i, saved := range bad {
		_, err := New(tg.ids[0], tg.group, saved, func([]byte) error { return errors.New("overwritten") })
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
