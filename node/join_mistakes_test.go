package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

func TestJoinRefusesAnotherName(t *testing.T) {
	j := newJoiners(t, 2)
	j.members[0].Name, j.members[1].Name = "m1", "m0"
	file, g := j.groupFile(2)
	j.fails(j.try(file), "under the name m1")
	if exists(j.homes[0], home.GroupFile) {
		t.Error("the home took the file")
	}
	j.check(home.WriteFile(filepath.Join(j.homes[0], home.GroupFile), g.Marshal(), 0o644))
	j.fails(j.try(file), "under the name m1")
}

func TestHomeThatSignedUnderAnotherNameCarriesOn(t *testing.T) {
	j := newJoiners(t, 1)
	j.members[0].Name = "other"
	file, g := j.groupFile(1)
	j.sign(g)
	j.check(j.try(file)) // finishes the ceremony
	j.check(j.try(file))
	n, err := j.open(t.Context(), 0)
	j.check(err)
	j.check(n.Close())
}

// setPorts edits a group file, so that m1 has these ports on loopback.
func (j *joiners) setPorts(file string, g *keys.Group, ports ...int) {
	var addrs []multiaddr.Multiaddr
	for _, port := range ports {
		addrs = append(addrs, multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", port)))
	}
	number, _ := g.Number(j.members[1].ID)
	edited, err := g.WithAddrs(number, addrs)
	j.check(err)
	j.check(os.WriteFile(file, edited.Marshal(), 0o644))
}

func TestAddressesEditedInEitherFileAreKept(t *testing.T) {
	j := newJoiners(t, 2)
	dir := j.homes[0]
	offered, g := j.groupFile(2)
	own := filepath.Join(dir, home.GroupFile)
	id, err := home.ReadIdentity(dir)
	j.check(err)
	// start runs the steps that Open takes before it dials anybody, and checks m1's ports.
	start := func(file string, want ...string) {
		t.Helper()
		var s settings
		if file != "" {
			j.check(WithJoin(file)(&s))
		}
		running, err := s.join.group(dir, id)
		j.check(err)
		var ports []string
		for _, addr := range addrsOf(j.members[1], running.Members()) {
			ports = append(ports, addr[1].Value())
		}
		if slices.Sort(ports); !slices.Equal(ports, want) {
			t.Fatalf("m1 has the ports %v, want %v", ports, want)
		}
	}
	j.setPorts(offered, g, 1)
	start(offered, "1")
	j.setPorts(offered, g, 2)
	start(offered, "2")
	start("", "2")

	j.setPorts(own, g, 3)
	start(offered, "3")
	start(own, "3")
	start(offered, "3")
	start("", "3")

	j.setPorts(offered, g, 4)
	start(offered, "3", "4")
	start("", "3", "4")

	// A home of the first release has no last-join.txt, and so cannot tell which file was edited.
	j.check(os.Remove(filepath.Join(dir, "last-join.txt")))
	j.setPorts(offered, g, 5)
	start(offered, "3", "4", "5")
	j.setPorts(offered, g)
	start(offered, "3", "4")
}

func TestAbandonedCeremonyLeavesNoSecretButAShare(t *testing.T) {
	j := newJoiners(t, 2)
	dir := j.homes[0]
	dealtFile, dealt := j.groupFile(2)
	otherFile, other := j.groupFile(2)
	_, signed := j.groupFile(2)
	finalFile, _ := j.groupFile(1)
	read := func(g *keys.Group) string {
		t.Helper()
		data, err := os.ReadFile(stateFile(dir, g))
		j.check(err)
		return string(data)
	}

	// As long as the home can return to a ceremony, it must send the same deals there as before.
	j.fails(j.try(dealtFile), "resumes at the next start")
	first := read(dealt)
	j.fails(j.try(otherFile), "resumes at the next start")
	j.fails(j.try(dealtFile), "resumes at the next start")
	if read(dealt) != first {
		t.Fatal("the home dealt two ways for one group")
	}

	j.sign(signed)
	share := read(signed)
	// This state is truncated, so it is unknown whether it was signed.
	j.check(os.WriteFile(stateFile(dir, other), []byte(share[:len(first)]), 0o600))
	j.check(os.WriteFile(filepath.Join(dir, "."+filepath.Base(stateFile(dir, dealt))+".123"), []byte(first), 0o600))
	j.check(os.Remove(filepath.Join(dir, home.GroupFile)))
	j.check(j.try(finalFile))
	left, err := filepath.Glob(filepath.Join(dir, "*ceremony*"))
	j.check(err)
	if len(left) != 2 || read(signed) != share || read(other) == "" {
		t.Errorf("the home holds %q, want only the signed and the damaged state", left)
	}
}

func TestAddressWithoutTransportIsNamed(t *testing.T) {
	j := newJoiners(t, 2)
	bare := multiaddr.StringCast("/ip4/127.0.0.1")
	j.members[1].Addrs = []multiaddr.Multiaddr{bare}
	file, _ := j.groupFile(2)
	const want = "has no transport; write /ip4/127.0.0.1/tcp/PORT"

	_, err := j.open(t.Context(), 0, WithJoin(file), WithPeers(multiaddr.StringCast("/ip4/127.0.0.1/p2p/"+j.members[1].ID.String())))
	j.fails(err, want)

	// In a group file, such an address affects only that member, and Open goes on.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var reason string
	_, err = j.open(ctx, 0, WithJoin(file), WithJoinProgress(func(p JoinProgress) {
		if reason = p.Waiting[0].Reason; strings.Contains(reason, want) {
			cancel()
		}
	}))
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, waiting with the reason %q", err, reason)
	}
}
