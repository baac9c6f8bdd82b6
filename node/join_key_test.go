package node_test

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func TestApplicationsJoinWithTheHostsThatTheyHave(t *testing.T) {
	ctx, file := appContext(t), filepath.Join(t.TempDir(), "group.toml")
	var (
		members []keys.Member
		nodes   [2]*node.Node
		openers []func() error
	)
	for i, name := range []string{"alice", "bob"} {
		key, _, err := crypto.GenerateEd25519Key(nil)
		noError(t, err)
		h, dir := testhost.New(t, libp2p.Identity(key)), t.TempDir()
		member, err := node.InitWithKey(dir, name, key, h.Addrs()...)
		noError(t, err)
		if member.ID != h.ID() {
			t.Fatalf("the member is %s, and its host %s", member.ID, h.ID())
		}
		members = append(members, member)
		openers = append(openers, func() (err error) {
			if nodes[i], err = node.Open(ctx, dir, node.WithJoin(file), node.WithHost(h)); err == nil {
				t.Cleanup(func() { _ = nodes[i].Close() })
			}
			return err
		})
	}
	_, err := node.CreateGroup(file, "apps", members...)
	noError(t, err)
	var opening errgroup.Group
	for _, open := range openers {
		opening.Go(open)
	}
	noError(t, opening.Wait())
	passBetween(t, nodes[0], nodes[1], 1, "under my old name")
}

func TestInitWithKeyRefuses(t *testing.T) {
	dir := t.TempDir()
	secp, _, err := crypto.GenerateSecp256k1Key(nil)
	noError(t, err)
	halves, err := crypto.UnmarshalEd25519PrivateKey(make([]byte, 64))
	noError(t, err)
	for says, key := range map[string]crypto.PrivKey{"no key": nil, "is Secp256k1": secp, "public half": halves, "has 0 bytes": new(crypto.Ed25519PrivateKey)} {
		if _, err := node.InitWithKey(dir, "app", key); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %s", err, says)
		}
	}
	first, err := node.Init(dir, "app")
	noError(t, err)
	key, _, err := crypto.GenerateEd25519Key(nil)
	noError(t, err)
	if _, err := node.InitWithKey(dir, "app", key); !errors.Is(err, fs.ErrExist) || !strings.Contains(err.Error(), first.ID.String()) {
		t.Errorf("a home with an identity gave %v", err)
	}
}
