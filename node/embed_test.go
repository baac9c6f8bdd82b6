package node_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const appProtocol = "/app/greeting/1"

// A hostApp is a libp2p application with a protocol and a router of its own.
type hostApp struct {
	identity *keys.Identity
	host     host.Host
	router   *pubsub.PubSub
}

func startApp(t *testing.T, name string) *hostApp {
	t.Helper()
	a := new(hostApp)
	var err error
	a.identity, err = keys.NewIdentity(name)
	noError(t, err)
	a.host = testhost.New(t, libp2p.Identity(a.identity.PrivKey()))
	a.host.SetStreamHandler(appProtocol, func(s network.Stream) { s.Close() })
	a.router, err = pubsub.NewGossipSub(t.Context(), a.host)
	noError(t, err)
	return a
}

// appHomes makes a group with one member for each app, and returns their homes.
func appHomes(t *testing.T, name string, apps ...*hostApp) (homes []string) {
	t.Helper()
	var members []keys.Member
	for _, a := range apps {
		dir := t.TempDir()
		member, err := node.InitWithKey(dir, a.identity.Name(), a.identity.PrivKey(), a.host.Addrs()...)
		noError(t, err)
		homes, members = append(homes, dir), append(members, member)
	}
	group, err := keys.NewGroup(name, members)
	noError(t, err)
	dealKey(t, group, homes...)
	return homes
}

// dealKey writes the group file, a key share and the certificate into each home, without a ceremony. The
// homes must already have their identities.
func dealKey(t *testing.T, group *keys.Group, homes ...string) {
	t.Helper()
	var ids []*keys.Identity
	for _, dir := range homes {
		id, err := home.ReadIdentity(dir)
		noError(t, err)
		ids = append(ids, id)
	}
	certificate, shares, err := keys.Deal(group, ids)
	noError(t, err)
	for i, dir := range homes {
		for name, data := range map[string][]byte{home.GroupFile: group.Marshal(), home.CertificateFile: certificate.Marshal(), home.ShareFile: shares[i].Marshal()} {
			noError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		}
	}
}

// settings lists everything about the app's host and router that a node could change.
func (a *hostApp) settings() []string {
	var all []string
	for _, p := range a.host.Mux().Protocols() {
		all = append(all, "protocol "+string(p))
	}
	for _, addr := range a.host.Network().ListenAddresses() {
		all = append(all, "listen "+addr.String())
	}
	for _, topic := range a.router.GetTopics() {
		all = append(all, "topic "+topic)
	}
	slices.Sort(all)
	return all
}

// The tests of package bootstrap check that the application's own pubsub topics keep working.
func TestSharedHostBearsManyGroupsAndIsLeftAsItWas(t *testing.T) {
	t.Parallel()
	ctx, ann, bob := testgroup.Context(t), startApp(t, "ann"), startApp(t, "bob")
	before := ann.settings()
	noError(t, ann.host.Connect(ctx, *host.InfoFromHost(bob.host)))
	conns := ann.host.Network().ConnsToPeer(bob.host.ID())
	var nodes []*node.Node
	for i := range 24 {
		homes := appHomes(t, fmt.Sprint("group", i), ann, bob)
		nodes = append(nodes, openHome(t, homes[0], node.WithHost(ann.host)), openHome(t, homes[1], node.WithHost(bob.host), node.WithPubSub(bob.router)))
	}

	// libp2p's identify message lists all protocols, and must not overflow with so many.
	visitor := testhost.New(t, libp2p.NoListenAddrs)
	noError(t, visitor.Connect(ctx, *host.InfoFromHost(ann.host)))
	if known, err := visitor.Peerstore().SupportsProtocols(ann.host.ID(), appProtocol); err != nil || len(known) == 0 {
		t.Errorf("a new peer does not learn of the application's protocol: %v", err)
	}

	for pair := range slices.Chunk(nodes, 2) { // each group works after those before it have closed
		noError(t, pair[0].AwaitDelivery(ctx, send(t, pair[0], "hello")))
		noError(t, errors.Join(pair[0].Close(), pair[1].Close()))
	}
	if after := ann.settings(); !slices.Equal(before, after) || len(bob.router.GetTopics()) > 0 {
		t.Errorf("before Open: %q\nafter Close: %q, and the topics %q", before, after, bob.router.GetTopics())
	}
	if slices.ContainsFunc(conns, network.Conn.IsClosed) || ann.host.ConnManager().IsProtected(bob.host.ID(), "") {
		t.Error("the application's connection was closed, or is still protected from the connection manager")
	}
}

func TestHostWithAnotherKeyIsRefused(t *testing.T) {
	ann, other := startApp(t, "ann"), startApp(t, "other")
	before := other.settings()
	_, err := node.Open(t.Context(), appHomes(t, "solo", ann)[0], node.WithHost(other.host))
	requireOneLine(t, err, other.host.ID().String())
	if after := other.settings(); !slices.Equal(before, after) {
		t.Errorf("before Open: %q\nafter its failure: %q", before, after)
	}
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
