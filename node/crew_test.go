package node_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A crew is a group whose members come and go, by name.
type crew struct {
	testing.TB
	dir  string
	opts []node.Option
	// gates are the hosts of those members that run on an application's.
	gates map[string]*gate.Host

	mu    sync.Mutex
	nodes map[string]*node.Node
	told  map[string]string // what each accepted message said, by sender and seq
}

func newCrew(tb testing.TB, size int, opts ...node.Option) *crew {
	return formCrew(tb, size, false, opts)
}

func newGatedCrew(tb testing.TB, size int, opts ...node.Option) *crew {
	return formCrew(tb, size, true, opts)
}

func formCrew(tb testing.TB, size int, gated bool, opts []node.Option, edits ...func(testing.TB, []string)) *crew {
	c := &crew{TB: tb, dir: tb.TempDir(), opts: opts, gates: map[string]*gate.Host{}, nodes: map[string]*node.Node{}, told: map[string]string{}}
	homes, err := home.Testnet(c.dir, size, 0)
	c.check(err)
	for _, edit := range edits {
		edit(tb, homes)
	}
	for _, dir := range homes {
		if gated {
			c.gates[filepath.Base(dir)] = c.hostOf(filepath.Base(dir))
		}
	}
	tb.Cleanup(func() { c.stop(c.names()...) })
	for _, dir := range homes {
		c.start(filepath.Base(dir))
	}
	return c
}

func (c *crew) hostOf(name string) *gate.Host {
	h, err := gate.NewHost(c.home(name))
	c.check(err)
	c.Cleanup(func() { c.check(h.Close()) })
	return h
}

func (c *crew) check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// patient ends a wait that would otherwise last until the test's timeout.
func (c *crew) patient() context.Context {
	ctx, cancel := context.WithTimeout(c.Context(), time.Minute)
	c.Cleanup(cancel)
	return ctx
}

func (c *crew) until(what string, holds func() bool) {
	c.Helper()
	for ctx := c.patient(); !holds(); time.Sleep(2 * time.Millisecond) {
		if ctx.Err() != nil {
			c.fail(errors.New("gave up waiting until " + what))
		}
	}
}

func (c *crew) fail(err error) {
	c.Helper()
	if err == nil {
		return
	}
	for _, name := range c.names() {
		c.Logf("%s: %v, %+v", name, c.node(name).Err(), c.node(name).Status())
	}
	c.Fatal(err)
}

func (c *crew) home(name string) string { return filepath.Join(c.dir, name) }

func (c *crew) node(name string) *node.Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[name]
}

func (c *crew) names() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.nodes))
}

// open tells the node where those that it may know of listen.
func (c *crew) open(ctx context.Context, name string, opts ...node.Option) error {
	var peers []multiaddr.Multiaddr
	g, _ := home.ReadGroup(c.home(name))
	for _, other := range c.names() {
		if g == nil || g.Epoch() > 0 || slices.ContainsFunc(g.Members(), func(m keys.Member) bool { return m.ID == c.node(other).ID() }) {
			peers = append(peers, c.node(other).Addrs()...)
		}
	}
	base := []node.Option{node.WithListenAddrs(multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")), node.WithPeers(peers...)}
	if h := c.gates[name]; h != nil {
		base[0] = node.WithHost(h)
	}
	n, err := node.Open(ctx, c.home(name), slices.Concat(base, c.opts, opts)...)
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.nodes[name] = n
	}
	return err
}

func (c *crew) start(name string, opts ...node.Option) {
	c.Helper()
	c.fail(c.open(c.patient(), name, opts...))
}

// begin is open in the background, for a node that must wait for its epoch.
func (c *crew) begin(name string, opts ...node.Option) (wait func() error) {
	ctx, opened := c.patient(), make(chan error, 1)
	go func() { opened <- c.open(ctx, name, opts...) }()
	wait = sync.OnceValue(func() error { return <-opened })
	c.Cleanup(func() { _ = wait() })
	return wait
}

func (c *crew) stop(names ...string) {
	c.Helper()
	for _, name := range names {
		n := c.node(name)
		c.mu.Lock()
		delete(c.nodes, name)
		c.mu.Unlock()
		c.check(n.Close())
	}
}

func (c *crew) newcomers(names ...string) (members []keys.Member) {
	for _, name := range names {
		m, err := node.Init(c.home(name), name)
		c.check(err)
		members = append(members, m)
	}
	return members
}

func (c *crew) propose(by string, add []keys.Member, remove ...string) (*keys.Group, node.Option) {
	c.Helper()
	next, err := c.node(by).Successor(add, remove...)
	c.check(err)
	file := filepath.Join(c.dir, next.Fingerprint()+".toml")
	c.check(os.WriteFile(file, next.Marshal(), 0o600))
	return next, node.WithJoin(file)
}

func (c *crew) approve(next *keys.Group, by ...string) {
	c.Helper()
	for _, name := range by {
		c.check(c.node(name).Approve(c.patient(), next))
	}
}

// change returns once the approvers and the newcomers have all gone through it.
func (c *crew) change(approvers []string, add []keys.Member, remove ...string) *keys.Group {
	c.Helper()
	next, join := c.propose(approvers[0], add, remove...)
	c.approve(next, approvers...)
	var joining []func() error
	var met []multiaddr.Multiaddr // with no member staying, nobody could introduce them
	for _, m := range add {
		listening := make(chan []multiaddr.Multiaddr, 1)
		var once sync.Once
		joining = append(joining, c.begin(m.Name, join, node.WithPeers(met...), node.WithJoinProgress(func(p node.JoinProgress) {
			once.Do(func() { listening <- p.Addrs })
		})))
		select {
		case met = <-listening:
		case <-c.patient().Done():
			c.fail(joining[len(joining)-1]())
		}
	}
	for _, wait := range joining {
		c.fail(wait())
	}
	for _, name := range approvers {
		c.fail(c.node(name).AwaitChange(c.patient(), next))
	}
	return next
}

func (c *crew) say(name, text string) (uint64, error) {
	n := c.node(name)
	seq, err := n.Publish(c.Context(), []byte(text))
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.told[fmt.Sprint(n.ID(), "/", seq)] = text
	}
	return seq, err
}

func (c *crew) deliver(name, text string) uint64 {
	c.Helper()
	seq, err := c.say(name, text)
	c.check(err)
	c.fail(c.node(name).AwaitDelivery(c.patient(), seq))
	return seq
}

// load has members publish until it is ended, or they have left.
func (c *crew) load(names ...string) (end func()) {
	var publishing sync.WaitGroup
	ctx, cancel := context.WithCancel(c.Context())
	for _, name := range names {
		publishing.Go(func() {
			for i := 0; ctx.Err() == nil; i++ {
				_, err := c.say(name, fmt.Sprint(name, " says ", i))
				if err != nil && ctx.Err() == nil && !errors.Is(err, node.ErrLeft) {
					c.Error(err)
				}
				if err != nil {
					return
				}
			}
		})
	}
	end = func() {
		cancel()
		publishing.Wait()
	}
	c.Cleanup(end)
	return end
}

// audit checks that the members all hold one whole history, with each message under the
// seq that its publisher was told, and each epoch's messages before the next one's.
func (c *crew) audit(names ...string) {
	c.Helper()
	for _, name := range names {
		c.deliver(name, "last words")
	}
	var total uint64
	for _, name := range names {
		total = max(total, c.node(name).Delivered())
	}
	epochOf := map[string]uint64{}
	for _, name := range names {
		n, seqs, epochs := c.node(name), map[string]uint64{}, c.node(name).Epochs()
		for m, err := range n.Messages(c.patient(), 1) {
			c.fail(err)
			seqs[m.Sender.String()]++
			key := fmt.Sprint(m.Sender, "/", seqs[m.Sender.String()])
			if m.Seq != seqs[m.Sender.String()] || c.told[key] != string(m.Data) {
				c.Fatalf("%s has %q as %s's seq %d, where %q belongs", name, m.Data, m.Name, m.Seq, c.told[key])
			}
			for len(epochs) > 1 && epochs[1].FirstIndex <= m.Index {
				epochs = epochs[1:]
			}
			if other, seen := epochOf[key]; seen && other != epochs[0].Number {
				c.Fatalf("%s has %s in epoch %d, and another member in %d", name, key, epochs[0].Number, other)
			}
			epochOf[key] = epochs[0].Number
			if m.Index == total {
				break
			}
		}
		for _, m := range n.Status().Members {
			if m.Faults > 0 {
				c.Errorf("%s blames %s for: %s", name, m.Name, m.LastFault)
			}
		}
	}
	if uint64(len(epochOf)) != total {
		c.Errorf("the members hold %d different messages, and each of them %d", len(epochOf), total)
	}
}

// settled waits until a member keeps nothing of earlier epochs but their history.
func (c *crew) settled(names ...string) {
	c.Helper()
	for _, name := range names {
		c.until(name+" has deleted the ended epochs", func() bool {
			kept, _ := filepath.Glob(filepath.Join(c.home(name), "epochs", "*"))
			return len(kept) == 0 && !home.HasSuccessors(c.home(name)) && len(c.node(name).Status().Notes) == 0
		})
	}
}
