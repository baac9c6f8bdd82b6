package node_test

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const appProtocol = "/app/greeting/1"

// A hostApp is a libp2p application with a protocol and a topic of its own.
type hostApp struct {
	identity *keys.Identity
	host     host.Host
	router   *pubsub.PubSub
	topic    *pubsub.Topic
	news     *pubsub.Subscription
}

func appContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func startApp(t *testing.T, name string) *hostApp {
	t.Helper()
	a := new(hostApp)
	var err error
	a.identity, err = keys.NewIdentity(name)
	noError(t, err)
	a.host = testhost.New(t, libp2p.Identity(a.identity.PrivKey()))
	a.host.SetStreamHandler(appProtocol, func(s network.Stream) {
		defer s.Close()
		_, _ = io.WriteString(s, name)
	})
	a.router, err = pubsub.NewGossipSub(t.Context(), a.host)
	noError(t, err)
	a.topic, err = a.router.Join("news")
	noError(t, err)
	a.news, err = a.topic.Subscribe()
	noError(t, err)
	return a
}

// appHomes makes a group of apps, and returns a home for each.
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

// dealKey gives the group's members its file and a key, in homes that have their identities.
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

func (a *hostApp) open(t *testing.T, dir string) *node.Node {
	t.Helper()
	n := openHome(t, dir, node.WithHost(a.host), node.WithPubSub(a.router))
	t.Cleanup(func() { noError(t, n.Close()) })
	return n
}

// settings lists what a guest could change about the app's host and router.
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

// protects reports whether n has told a's connection manager to keep b.
func (a *hostApp) protects(n *node.Node, b *hostApp) bool {
	return a.host.ConnManager().IsProtected(b.host.ID(), "/bcrb/"+n.Status().GroupID+"/member")
}

// visit checks that a, on a new connection, can use b's protocol and topic.
func (a *hostApp) visit(t *testing.T, b *hostApp) {
	t.Helper()
	ctx := appContext(t)
	noError(t, a.host.Connect(ctx, *host.InfoFromHost(b.host)))
	s, err := a.host.NewStream(ctx, b.host.ID(), appProtocol)
	noError(t, err)
	defer s.Close()
	if name, err := io.ReadAll(s); err != nil || string(name) != b.identity.Name() {
		t.Fatalf("the app's own protocol gave %q, %v", name, err)
	}
	// Pubsub drops what is published before the peers have exchanged topics.
	for ctx.Err() == nil {
		noError(t, a.topic.Publish(ctx, []byte("news")))
		wait, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		m, err := b.news.Next(wait)
		cancel()
		if err == nil && m.GetFrom() == a.host.ID() {
			return
		}
	}
	t.Fatal("nothing came on the app's own topic")
}

// passBetween publishes text at from, and expects it as the message with that index at to.
func passBetween(t *testing.T, from, to *node.Node, index uint64, text string) {
	t.Helper()
	ctx := appContext(t)
	if _, err := from.Publish(ctx, []byte(text)); err != nil {
		t.Fatal(err)
	}
	for m, err := range to.Messages(ctx, index) {
		if err != nil || string(m.Data) != text || m.Sender != from.ID() {
			t.Fatalf("message %d is %q from %s, %v; want %q", index, m.Data, m.Name, err, text)
		}
		return
	}
}

func TestSharedHostIsLeftAsItWas(t *testing.T) {
	ann, bob := startApp(t, "ann"), startApp(t, "bob")
	homes := appHomes(t, "pair", ann, bob)
	before := ann.settings()
	bob.visit(t, ann)
	conns := ann.host.Network().ConnsToPeer(bob.host.ID())

	atAnn, atBob := ann.open(t, homes[0]), bob.open(t, homes[1])
	passBetween(t, atAnn, atBob, 1, "first")
	startApp(t, "outsider").visit(t, ann)
	noError(t, atAnn.Close())

	if after := ann.settings(); !slices.Equal(before, after) {
		t.Errorf("before Open: %q\nafter Close: %q", before, after)
	}
	if slices.ContainsFunc(conns, network.Conn.IsClosed) {
		t.Error("the node closed a connection that the application had made")
	}
	if ann.protects(atAnn, bob) {
		t.Error("the node left a member protected from the connection manager")
	}
	startApp(t, "latecomer").visit(t, ann)

	passBetween(t, ann.open(t, homes[0]), atBob, 2, "after reopening on the same host")
}

func TestTwoGroupsShareOneHost(t *testing.T) {
	ann, bob := startApp(t, "ann"), startApp(t, "bob")
	red, blue := appHomes(t, "red", ann, bob), appHomes(t, "blue", ann, bob)
	redAnn, redBob := ann.open(t, red[0]), bob.open(t, red[1])
	blueAnn, blueBob := ann.open(t, blue[0]), bob.open(t, blue[1])

	passBetween(t, redAnn, redBob, 1, "red")
	passBetween(t, blueBob, blueAnn, 1, "blue")
	noError(t, errors.Join(redAnn.Close(), redBob.Close()))
	passBetween(t, blueAnn, blueBob, 2, "blue, after red has closed")
	if !ann.protects(blueAnn, bob) {
		t.Error("closing one group left the other's members unprotected")
	}
}

func TestHostWithAnotherKeyIsRefused(t *testing.T) {
	ann, other := startApp(t, "ann"), startApp(t, "other")
	before := other.settings()
	n, err := node.Open(t.Context(), appHomes(t, "solo", ann)[0], node.WithHost(other.host))
	if err == nil {
		_ = n.Close()
		t.Fatal("Open accepted a host that is not the member")
	}
	if !strings.Contains(err.Error(), other.host.ID().String()) {
		t.Errorf("the error does not name the host: %v", err)
	}
	if after := other.settings(); !slices.Equal(before, after) {
		t.Errorf("before Open: %q\nafter its failure: %q", before, after)
	}
}
