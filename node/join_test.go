package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// joiners are homes that have been through Init.
type joiners struct {
	*testing.T
	homes   []string
	members []keys.Member
}

func newJoiners(t *testing.T, n int) *joiners {
	t.Parallel()
	j := &joiners{T: t}
	for i := range n {
		dir := filepath.Join(t.TempDir(), "home")
		m, err := Init(dir, fmt.Sprint("m", i))
		j.check(err)
		j.homes, j.members = append(j.homes, dir), append(j.members, m)
	}
	return j
}

func (j *joiners) check(err error) {
	j.Helper()
	if err != nil {
		j.Fatal(err)
	}
}

// groupFile makes a new group of the first n members.
func (j *joiners) groupFile(n int) (string, *keys.Group) {
	file := filepath.Join(j.TempDir(), "group.toml")
	g, err := CreateGroup(file, "test", j.members[:n]...)
	j.check(err)
	return file, g
}

func (j *joiners) open(ctx context.Context, i int, opts ...Option) (*Node, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	return Open(ctx, j.homes[i], append(opts, WithListenAddrs(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")))...)
}

// try opens m0 with a group file, and gives up if it has to wait for anybody.
func (j *joiners) try(file string) error {
	ctx, cancel := context.WithCancel(j.Context())
	defer cancel()
	n, err := j.open(ctx, 0, WithJoin(file), WithJoinProgress(func(p JoinProgress) {
		if !p.Done {
			cancel()
		}
	}))
	if err != nil {
		return err
	}
	return n.Close()
}

func (j *joiners) fails(err error, phrase string) {
	j.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		j.Fatalf("got %v, want an error with %q", err, phrase)
	}
}

// sign runs g's ceremony without a network. It leaves each home as if its node had been killed just after
// signing. It returns the finished ceremonies of m0, m1 and so on.
func (j *joiners) sign(g *keys.Group) (byHome []*dkg.Ceremony) {
	parts := make([]*dkg.Ceremony, g.Size())
	for _, dir := range j.homes[:g.Size()] {
		id, err := home.ReadIdentity(dir)
		j.check(err)
		j.check(home.WriteFile(filepath.Join(dir, home.GroupFile), g.Marshal(), 0o644))
		self, _ := g.Number(id.ID())
		parts[self], err = dkg.New(id, g, nil, func(state []byte) error { return home.WriteFile(stateFile(dir, g), state, 0o600) })
		j.check(err)
		byHome = append(byHome, parts[self])
	}
	for round := range 2 {
		for from := range parts {
			for to := range parts {
				if from != to {
					msg, err := parts[from].Statements()[round].For(to)
					j.check(errors.Join(err, parts[to].Receive(from, msg)))
				}
			}
		}
	}
	return byHome
}

func TestInitAndCreateGroupReplaceNothing(t *testing.T) {
	j := newJoiners(t, 1)
	file, _ := j.groupFile(1)
	if _, err := Init(j.homes[0], "again"); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a second Init gave %v", err)
	}
	if _, err := CreateGroup(file, "again", j.members...); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a second CreateGroup gave %v", err)
	}
	j.check(j.try(file))
}

func TestJoinChangesGroupsUntilItHasSigned(t *testing.T) {
	j := newJoiners(t, 2)
	wrong, _ := j.groupFile(2)
	right, _ := j.groupFile(1)
	j.fails(j.try(wrong), "resumes at the next start")
	_, err := j.open(t.Context(), 0)
	j.fails(err, "WithJoin")
	j.check(j.try(right))
	j.fails(j.try(wrong), "belongs to another group")
	j.check(j.try(right))

	// Without a group file, the home's key still shows which group it is in. The home accepts only that
	// group's file.
	j.check(os.Remove(filepath.Join(j.homes[0], home.GroupFile)))
	j.fails(j.try(wrong), "key of another group")
	j.check(j.try(right))
}

func TestJoinKeepsASignedShareThroughAChangeOfGroup(t *testing.T) {
	j := newJoiners(t, 2)
	signedFile, signed := j.groupFile(2)
	fresh, _ := j.groupFile(2)
	parts := j.sign(signed)
	j.fails(j.try(fresh), "move that file away")
	j.check(os.Remove(filepath.Join(j.homes[0], home.GroupFile)))
	j.fails(j.try(fresh), "resumes at the next start")

	// The first ceremony had succeeded after all, and m1 is running on it.
	cert, share := parts[1].Result()
	j.check(home.WriteFile(filepath.Join(j.homes[1], home.ShareFile), share.Marshal(), 0o600))
	j.check(home.WriteFile(filepath.Join(j.homes[1], home.CertificateFile), cert.Marshal(), 0o644))
	running, err := j.open(t.Context(), 1)
	j.check(err)
	defer running.Close()
	n, err := j.open(t.Context(), 0, WithJoin(signedFile), WithPeers(running.Addrs()...))
	j.check(err)
	defer n.Close()
	if kept, _ := os.ReadFile(filepath.Join(j.homes[0], home.CertificateFile)); string(kept) != string(cert.Marshal()) {
		t.Fatal("the home ended with another key than it had signed")
	}
}

func TestJoinResumesBetweenAnyTwoWrites(t *testing.T) {
	for written := range 3 {
		t.Run(fmt.Sprint(written), func(t *testing.T) {
			j := newJoiners(t, 1)
			file, g := j.groupFile(1)
			cert, share := j.sign(g)[0].Result()
			names, data := []string{home.ShareFile, home.CertificateFile}, [][]byte{share.Marshal(), cert.Marshal()}
			for i := range written {
				j.check(home.WriteFile(filepath.Join(j.homes[0], names[i]), data[i], 0o600))
			}
			j.check(j.try(file))
			if kept, _ := os.ReadFile(filepath.Join(j.homes[0], home.ShareFile)); string(kept) != string(data[0]) {
				t.Error("the share changed")
			}
			if exists(j.homes[0], filepath.Base(stateFile("", g))) {
				t.Error("the ceremony's secrets were left")
			}
		})
	}
}

func TestJoinNeverDealsTwiceForOneGroup(t *testing.T) {
	for _, lost := range []string{home.ShareFile, home.CertificateFile} {
		t.Run(lost, func(t *testing.T) {
			j := newJoiners(t, 1)
			file, _ := j.groupFile(1)
			j.check(j.try(file))
			j.check(os.Remove(filepath.Join(j.homes[0], lost)))
			j.fails(j.try(file), "lost "+lost)
		})
	}
	t.Run("damaged state", func(t *testing.T) {
		j := newJoiners(t, 1)
		file, g := j.groupFile(1)
		j.check(os.WriteFile(stateFile(j.homes[0], g), nil, 0o600))
		j.fails(j.try(file), "it is damaged")
	})
}

func TestJoinLeavesABusyHomeAlone(t *testing.T) {
	j := newJoiners(t, 2)
	first, g := j.groupFile(2)
	second, _ := j.groupFile(1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := j.open(ctx, 0, WithJoin(first), WithJoinProgress(func(JoinProgress) {
		if j.try(second) == nil {
			t.Error("two nodes opened one home")
		}
		cancel()
	}))
	j.fails(err, "resumes at the next start")
	if kept, err := home.ReadGroup(j.homes[0]); err != nil || kept.ID() != g.ID() {
		t.Fatalf("the group file changed under the ceremony: %v", err)
	}
}
