package keys

import (
	"crypto/sha256"
	"reflect"
	"strings"
	"testing"
)

// successor returns a next epoch in which node5 replaces member 0.
func (f *fixture) successor() *Group {
	members := append(f.group.Members()[1:], Member{Name: "node5", ID: testIdentity("node5").id})
	next := must(f.group.Successor(members))
	next.salt = sha256.Sum256([]byte("next salt"))
	next.id = next.hash()
	return next
}

func TestALineOfEpochs(t *testing.T) {
	first := newFixture(4).group
	g, seen := first, map[GroupID]bool{first.ID(): true}
	for epoch := uint64(1); epoch <= 3; epoch++ {
		for _, next := range []*Group{g.Renewal(), must(g.Successor(g.members)), must(g.Successor(g.members))} {
			former := next.Predecessor()
			if seen[next.ID()] || next.Epoch() != epoch || next.FirstID() != first.ID() || former.ID() != g.ID() || former.Predecessor() != nil {
				t.Fatalf("epoch %d is\n%s", epoch, next.Marshal())
			}
			if got, err := ParseGroup(next.Marshal()); err != nil || !reflect.DeepEqual(got, next) {
				t.Fatalf("epoch %d came back as %v, %v", epoch, got, err)
			}
			if got := must(ParseGroup(former.Marshal())); got.ID() != g.ID() {
				t.Fatalf("epoch %d has another ID without its former members", epoch-1)
			}
			seen[next.ID()] = true
		}
		g = g.Renewal()
	}
}

func TestNewCausalGroupsAndSuccessorsHaveVersion2(t *testing.T) {
	old := newFixture(4).group
	fresh := must(NewGroup(old.name, old.members))
	for _, g := range []*Group{fresh, fresh.Renewal(), old.Renewal(), must(old.Successor(old.members))} {
		if got := must(ParseGroup(g.Marshal())); g.Protocol() != 2 || !reflect.DeepEqual(got, g) {
			t.Errorf("got %+v from\n%s", got, g.Marshal())
		}
	}
	lowered := must(ParseGroup([]byte(strings.Replace(string(fresh.Marshal()), "version = 2", "version = 1", 1))))
	if old.Protocol() != 1 || lowered.Protocol() != 1 || lowered.ID() == fresh.ID() {
		t.Error("the version is no part of the group")
	}
}

func TestMembersWithOtherAddressesFindTheSameRenewal(t *testing.T) {
	g := newFixture(4).group
	if must(g.WithAddrs(0, nil)).Renewal().ID() != g.Renewal().ID() {
		t.Error("the renewals differ")
	}
}

func TestSuccessorRefuses(t *testing.T) {
	g := newFixture(4).group
	wantError(t, errorOf(g.Successor(nil)), "no members")
	wantError(t, errorOf(g.Successor(append(g.Members(), g.Member(0)))), "listed twice")
	wantError(t, errorOf(g.Successor([]Member{{Name: "other", ID: g.Member(0).ID}})), g.Member(0).Name, "keeps its name")
	if _, err := g.Successor([]Member{{Name: g.Member(0).Name, ID: testIdentity("stranger").id}}); err != nil {
		t.Errorf("a name cannot pass to a new peer ID: %v", err)
	}
}

func TestBadSuccessorFiles(t *testing.T) {
	f, clean := newFixture(4), string(golden("successor.toml"))
	first, zeros := f.group.ID().String(), GroupID{}.String()
	leaver := f.group.Member(0)
	for _, test := range [][]string{
		{"version = 2", "version = 1", "version 1", "good copy"},
		{"epoch = 1", "epoch = 0", "says epoch 0"},
		{"epoch = 1", "epoch = -1", "says epoch -1"},
		{"epoch = 1", "epoch = 2", "former_version", "epoch 1 can have"},
		{"former_version = 1", "", "former_version is missing"},
		{"former_version = 1", "former_version = 2", "not those of the epoch"},
		{"epoch = 1", "epoch = 1\nformer_follows = \"" + first + `"`, "no former_follows"},
		{`first = "` + first, `first = "` + zeros, "not those of the epoch"},
		{`follows = "` + first, `follows = "` + zeros, "not those of the epoch"},
		{`follows = "` + first + `"`, "", "follows", "64 hexadecimal digits"},
		{`former_salt = "`, `former_salt = "00`, "former_salt", "64 hexadecimal digits"},
		{leaver.ID.String(), testIdentity("stranger").id.String(), "not those of the epoch", "only addresses"},
		{leaver.ID.String(), "x", "[[former_members]] entry 1", leaver.Name, "not a peer ID"},
		{`"node2"`, `"other"`, "node2", "keeps its name"},
		{clean[strings.LastIndex(clean, "[[former_members]]"):], "", "not those of the epoch"},
		{clean[strings.Index(clean, "[[former_members]]"):], "", "no former members", "whole copy"},
	} {
		wantError(t, errorOf(ParseGroup([]byte(strings.Replace(clean, test[0], test[1], 1)))), test[2:]...)
	}
}
