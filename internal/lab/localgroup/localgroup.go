// Package localgroup runs a whole group of real nodes in one process, on
// loopback ports that the system picks. The demo and testgroup are built on it.
package localgroup

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const pollInterval = 10 * time.Millisecond

// A Group holds the members' homes, and the nodes that are running. Member i is named node(i+1). Its methods
// are safe for concurrent use.
type Group struct {
	// Options, if set, returns options for each start of member i. They come before those given to Start.
	Options func(i int) []node.Option

	dir string

	// mu is never held while a node opens or closes, which may wait for other members.
	mu    sync.Mutex
	nodes []*node.Node // nil while stopped
}

// New deals the keys of a group of size members and writes their homes under
// dir. It starts no node.
func New(dir string, size int) (*Group, error) { return NewWithOrder(dir, size, keys.CausalOrder) }

// NewWithOrder is like [New], but makes a group with the given order.
func NewWithOrder(dir string, size int, order keys.Order) (*Group, error) {
	if _, err := home.TestnetWithOrder(dir, size, 0, order); err != nil {
		return nil, err
	}
	return &Group{dir: dir, nodes: make([]*node.Node, size)}, nil
}

// Add makes the home of a newcomer, which takes the next number. It becomes a member only
// through a change of members.
func (g *Group) Add() (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	i := len(g.nodes)
	if _, err := node.Init(g.Home(i), g.Name(i)); err != nil {
		return 0, err
	}
	g.nodes = append(g.nodes, nil)
	return i, home.WriteConfig(g.Home(i), home.Config{Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}})
}

// Size returns the number of members that were ever in the group or added to it, running or not.
func (g *Group) Size() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.nodes)
}

// Home is member i's folder.
func (g *Group) Home(i int) string { return filepath.Join(g.dir, g.Name(i)) }

// Name is member i's name.
func (g *Group) Name(i int) string { return fmt.Sprint("node", i+1) }

// Number returns the number of the member that has a name, such as 0 for node1.
func Number(name string) int {
	number, _ := strconv.Atoi(strings.TrimPrefix(name, "node")) // any other name gives -1
	return number - 1
}

// Node is member i's node, or nil while it is stopped.
func (g *Group) Node(i int) *node.Node {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.nodes[i]
}

// Running returns the nodes that are running, in the members' order.
func (g *Group) Running() []*node.Node {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(g.nodes), func(n *node.Node) bool { return n == nil })
}

// Members returns the numbers of the members that are running and have not left the group.
func (g *Group) Members() (members []int) {
	for i := range g.Size() {
		if n := g.Node(i); n != nil && !n.HasLeft() {
			members = append(members, i)
		}
	}
	return members
}

// Start opens member i's node and tells it where the running members listen. It does not
// wait for them to connect. Two members that start at once may not learn of each other.
func (g *Group) Start(ctx context.Context, i int, opts ...node.Option) (*node.Node, error) {
	if g.Options != nil {
		opts = slices.Concat(g.Options(i), opts)
	}
	n, err := node.Open(ctx, g.Home(i), append([]node.Option{node.WithPeers(g.peersFor(i)...)}, opts...)...)
	if err != nil {
		return nil, fmt.Errorf("start %s: %w", g.Name(i), err)
	}
	g.swap(i, n)
	return n, nil
}

func (g *Group) swap(i int, n *node.Node) (old *node.Node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old, g.nodes[i] = g.nodes[i], n
	return old
}

// peersFor returns the addresses of the running members, for member i. If i's home is still in epoch 0, it
// leaves out the newcomers, whose addresses that home would refuse.
func (g *Group) peersFor(i int) (peers []multiaddr.Multiaddr) {
	known, err := home.ReadGroup(g.Home(i)) // a newcomer has no group file yet
	for _, n := range g.Running() {
		if err == nil && known.Epoch() == 0 {
			if _, listed := known.Number(n.ID()); !listed {
				continue
			}
		}
		peers = append(peers, n.Addrs()...)
	}
	return peers
}

// Stop closes member i's node, if it is running, and keeps its home.
func (g *Group) Stop(i int) error {
	n := g.swap(i, nil)
	if n == nil {
		return nil
	}
	if err := n.Close(); err != nil {
		return fmt.Errorf("stop %s: %w", g.Name(i), err)
	}
	return nil
}

// Close stops every node.
func (g *Group) Close() error {
	errs := make([]error, g.Size())
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() { errs[i] = g.Stop(i) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// AwaitLinks waits until each running member has every other running member online. If they are enough for a
// quorum, it also waits until each is ready. Members that have left the group do not count.
func (g *Group) AwaitLinks(ctx context.Context) error {
	tick := time.NewTicker(pollInterval)
	defer tick.Stop()
	for {
		missing := missingLinks(slices.DeleteFunc(g.Running(), (*node.Node).HasLeft))
		if missing == nil {
			return nil
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", missing, context.Cause(ctx))
		}
	}
}

// missingLinks describes the first of nodes that is not fully connected.
func missingLinks(nodes []*node.Node) error {
	for _, n := range nodes {
		status := n.Status()
		var absent []string
		for _, m := range status.Members {
			for _, other := range nodes {
				if m.ID == other.ID() && !m.Self && !m.Online {
					absent = append(absent, strings.TrimSuffix(m.Name+": "+m.Problem, ": "))
				}
			}
		}
		if len(absent) > 0 {
			return fmt.Errorf("%s has no link to %s", status.Name, strings.Join(absent, "; "))
		}
		if len(nodes) >= status.Quorum && !status.Ready {
			return fmt.Errorf("%s is not ready", status.Name)
		}
	}
	return nil
}
