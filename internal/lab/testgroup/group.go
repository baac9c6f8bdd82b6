// Package testgroup is the fixture for tests that need a group of real nodes. It adds to
// localgroup what only a test wants: errors fail the test, every wait has a timeout, members
// come and go, and an audit checks what they delivered.
//
// Members are numbered from 0, and member i is named node(i+1). They run on loopback, or
// in virtual time if the test runs under [testhost.Simulate].
package testgroup

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const (
	pollInterval   = 5 * time.Millisecond
	defaultTimeout = 2 * time.Minute
)

// A Group is a group of real nodes for one test. Call its methods only from the test's own goroutine, except
// those that return an error.
type Group struct {
	testing.TB
	Local *localgroup.Group
	// Gates holds the hosts of the members that [Group.Gate] has put on one.
	Gates map[int]*gate.Host
	// Timeout limits each wait. A passing test never reaches it, however loaded the machine is.
	Timeout time.Duration

	accepted sync.Map // the text of each message that the audit expects, by messageID
}

// New starts a group whose members are opened with opts, and waits until all are ready.
func New(tb testing.TB, size int, opts ...node.Option) *Group {
	tb.Helper()
	return Deal(tb, size, opts...).StartAll()
}

// Deal writes the homes of a new group, and starts no node. The nodes that are running when
// the test ends are closed.
func Deal(tb testing.TB, size int, opts ...node.Option) *Group {
	tb.Helper()
	return DealWithOrder(tb, size, keys.CausalOrder, opts...)
}

// NewOrdered is like [New], but the group has a total order.
func NewOrdered(tb testing.TB, size int, opts ...node.Option) *Group {
	tb.Helper()
	return DealWithOrder(tb, size, keys.TotalOrder, opts...).StartAll()
}

// DealWithOrder is like [Deal], but the group has the given order.
func DealWithOrder(tb testing.TB, size int, order keys.Order, opts ...node.Option) *Group {
	tb.Helper()
	local, err := localgroup.NewWithOrder(tb.TempDir(), size, order)
	if err != nil {
		tb.Fatal(err)
	}
	g := &Group{TB: tb, Local: local, Gates: map[int]*gate.Host{}, Timeout: defaultTimeout}
	local.Options = func(i int) []node.Option {
		if h := g.Gates[i]; h != nil {
			return append(slices.Clip(opts), node.WithHost(h))
		}
		return opts
	}
	for i := range size {
		g.setListenAddr(i)
	}
	tb.Cleanup(func() { g.Check(local.Close()) })
	return g
}

func (g *Group) setListenAddr(i int) {
	g.Check(home.WriteConfig(g.Home(i), home.Config{Listen: []multiaddr.Multiaddr{testhost.Addr(g.TB)}}))
}

// NewHost returns an application's host for member i to run on.
func (g *Group) NewHost(i int, opts ...libp2p.Option) host.Host {
	g.Helper()
	id, err := home.ReadIdentity(g.Home(i))
	g.Check(err)
	h := testhost.New(g.TB, libp2p.Identity(id.PrivKey()), libp2p.ChainOptions(opts...))
	g.Cleanup(func() { g.Stop(i) }) // before its host closes
	return h
}

// Gate makes these members run on an application's host from their next start. That host stays up when the
// node stops, and can hold back what the node receives; see package gate.
func (g *Group) Gate(members ...int) *Group {
	g.Helper()
	for _, i := range members {
		g.Gates[i] = gate.Wrap(g.NewHost(i, libp2p.ResourceManager(new(network.NullResourceManager))))
	}
	return g
}

// StartAll starts every member, and waits until all are ready.
func (g *Group) StartAll() *Group {
	g.Helper()
	for i := range g.Local.Size() {
		g.Start(i)
	}
	g.AwaitLinks()
	return g
}

// Open opens member i with the group's options and then opts. A newcomer or a rejoining
// member waits in it until its epoch starts.
func (g *Group) Open(ctx context.Context, i int, opts ...node.Option) error {
	_, err := g.Local.Start(ctx, i, opts...)
	return err
}

// Start is like Open, but fails the test on an error. It does not wait for the member to connect.
func (g *Group) Start(i int, opts ...node.Option) *node.Node {
	g.Helper()
	g.Check(g.Open(g.Bounded(), i, opts...))
	return g.Node(i)
}

// Stop closes those of the members that are running, and keeps their homes.
func (g *Group) Stop(members ...int) {
	g.Helper()
	for _, i := range members {
		g.Check(g.Local.Stop(i))
	}
}

// Restart stops and starts one member after the other.
func (g *Group) Restart(members ...int) {
	g.Helper()
	for _, i := range members {
		g.Stop(i)
		g.Start(i)
	}
}

// Home returns member i's folder.
func (g *Group) Home(i int) string { return g.Local.Home(i) }

// Node returns member i's running node.
func (g *Group) Node(i int) *node.Node {
	g.Helper()
	n := g.Local.Node(i)
	if n == nil {
		g.Fatalf("%s is stopped; call Start(%d) first", g.Local.Name(i), i)
	}
	return n
}

// Members returns the numbers of the members that are running and have not left the group.
func (g *Group) Members() []int { return g.Local.Members() }

// View returns what the status of member at says about member of.
func (g *Group) View(at, of int) node.MemberStatus {
	g.Helper()
	members := g.Node(at).Status().Members
	return members[slices.IndexFunc(members, func(m node.MemberStatus) bool { return m.Name == g.Local.Name(of) })]
}

// Check fails the test on an error, and then logs the status of each running node.
func (g *Group) Check(err error) {
	g.Helper()
	if err == nil {
		return
	}
	g.Error(err)
	for _, n := range g.Local.Running() {
		g.Logf("%v, %+v", n.Err(), n.Status())
	}
	g.FailNow()
}

// Bounded returns a context that ends after the timeout, or with the test.
func (g *Group) Bounded() context.Context {
	ctx, cancel := context.WithTimeout(g.Context(), g.Timeout)
	g.Cleanup(cancel)
	return ctx
}

// Until waits for a condition.
func (g *Group) Until(what string, holds func() bool) {
	g.Helper()
	for ctx := g.Bounded(); !holds(); time.Sleep(pollInterval) {
		if ctx.Err() != nil {
			g.Check(errors.New("gave up waiting until " + what))
		}
	}
}

// AwaitLinks waits until the running members are connected and, if they are a quorum, ready.
func (g *Group) AwaitLinks() {
	g.Helper()
	g.Check(g.Local.AwaitLinks(g.Bounded()))
}

// Context is [Group.Bounded] for a test that has no Group.
func Context(tb testing.TB) context.Context {
	return (&Group{TB: tb, Timeout: defaultTimeout}).Bounded()
}

// Until is [Group.Until] for a test that has no Group.
func Until(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	(&Group{TB: tb, Local: new(localgroup.Group), Timeout: defaultTimeout}).Until(what, holds)
}
