package localgroup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// Change adds new members, which take the next numbers and are opened with opts, and
// removes others. It goes the operators' way, key ceremony included: every running
// member approves. It returns once all of those have finished the epoch and the
// newcomers run; these may still be copying history. A removed member runs on until
// it is stopped. No other method may start or stop a node meanwhile.
func (g *Group) Change(ctx context.Context, add int, remove []int, opts ...node.Option) error {
	members := present(g.Running())
	if len(members) == 0 {
		return errors.New("a change needs running members")
	}
	first := g.Size()
	next, err := g.propose(members, add, remove)
	if err != nil {
		return err
	}
	g.mu.Lock()
	g.nodes = append(g.nodes, make([]*node.Node, add)...)
	g.mu.Unlock()
	for _, n := range members {
		if err := n.Approve(ctx, next); err != nil {
			return fmt.Errorf("%s approves: %w", n.Status().Name, err)
		}
	}
	if err := g.admit(ctx, first, next, opts); err != nil {
		return err
	}
	for _, n := range members {
		if err := n.AwaitChange(ctx, next); err != nil {
			return fmt.Errorf("%s waits for the change: %w", n.Status().Name, err)
		}
	}
	return nil
}

// present leaves out the nodes that have left the group.
func present(nodes []*node.Node) []*node.Node {
	return slices.DeleteFunc(nodes, func(n *node.Node) bool { return n.Status().Left })
}

// propose makes the newcomers' homes and the successor, or else leaves nothing behind.
func (g *Group) propose(members []*node.Node, add int, remove []int) (next *keys.Group, err error) {
	if add < 0 {
		return nil, fmt.Errorf("cannot add %d members", add)
	}
	var names []string
	for _, i := range remove {
		if i < 0 || i >= g.Size() {
			return nil, fmt.Errorf("there is no member number %d to remove", i)
		}
		names = append(names, g.Name(i))
	}
	var newcomers []keys.Member
	for i := range add {
		dir := g.Home(g.Size() + i)
		defer func() {
			if err != nil {
				err = errors.Join(err, os.RemoveAll(dir))
			}
		}()
		member, err := initHome(dir)
		if err != nil {
			return nil, err
		}
		newcomers = append(newcomers, member)
	}
	next, err = members[0].Successor(newcomers, names...)
	if err != nil {
		return nil, err
	}
	return next, checkEnough(members, next)
}

func initHome(dir string) (keys.Member, error) {
	member, err := node.Init(dir, filepath.Base(dir))
	if err != nil {
		return member, err
	}
	return member, home.WriteConfig(dir, home.Config{Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}})
}

// checkEnough refuses a change that would wait for ever.
func checkEnough(running []*node.Node, next *keys.Group) error {
	before := next.Predecessor()
	if len(running) < before.Threshold() {
		return fmt.Errorf("a change needs %d running members, and there are %d", before.Threshold(), len(running))
	}
	for _, m := range before.Members() {
		_, stays := next.Number(m.ID)
		if stays && !slices.ContainsFunc(running, func(n *node.Node) bool { return n.ID() == m.ID }) {
			return fmt.Errorf("%s is stopped, but the new key needs every member that stays; start or remove it", m.Name)
		}
	}
	return nil
}

// admit opens the members from first on. Each waits in Open for all the others, so it
// is told where those before it listen as soon as they do.
func (g *Group) admit(ctx context.Context, first int, next *keys.Group, opts []node.Option) error {
	file := filepath.Join(g.dir, fmt.Sprintf("epoch%d.toml", next.Epoch()))
	if err := home.WriteFile(file, next.Marshal(), 0o644); err != nil {
		return err
	}
	var peers []multiaddr.Multiaddr
	for _, n := range present(g.Running()) {
		peers = append(peers, n.Addrs()...)
	}
	opening, ctx := errgroup.WithContext(ctx)
	for i := first; i < g.Size(); i++ {
		listening := make(chan []multiaddr.Multiaddr, 1)
		opts := slices.Concat([]node.Option{node.WithPeers(slices.Clone(peers)...)}, opts, []node.Option{
			node.WithJoin(file), node.WithJoinProgress(func(p node.JoinProgress) { offer(listening, p.Addrs) }),
		})
		opening.Go(func() error {
			n, err := node.Open(ctx, g.Home(i), opts...)
			if err != nil {
				return fmt.Errorf("start %s: %w", g.Name(i), err)
			}
			offer(listening, n.Addrs())
			g.mu.Lock()
			defer g.mu.Unlock()
			g.nodes[i] = n
			return nil
		})
		select {
		case addrs := <-listening:
			peers = append(peers, addrs...)
		case <-ctx.Done():
		}
	}
	return opening.Wait()
}

func offer(to chan<- []multiaddr.Multiaddr, addrs []multiaddr.Multiaddr) {
	select {
	case to <- addrs:
	default:
	}
}
