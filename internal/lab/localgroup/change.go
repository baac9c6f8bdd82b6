package localgroup

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// Change adds and removes members as operators would, key ceremony included. It returns once
// the approvers have gone through the change and the newcomers run. The newcomers may still be
// copying history, and a removed member runs on until it is stopped.
func (g *Group) Change(ctx context.Context, approvers, add, remove []int) (*keys.Group, error) {
	if len(approvers) == 0 {
		return nil, errors.New("a change needs running members")
	}
	next, err := g.Propose(approvers[0], add, remove)
	if err != nil {
		return nil, err
	}
	return next, g.Adopt(ctx, next, approvers, add)
}

// Adopt does the part of [Group.Change] that follows the proposal. add lists the proposal's newcomers.
func (g *Group) Adopt(ctx context.Context, next *keys.Group, approvers, add []int) error {
	if err := g.checkEnough(next, len(approvers)); err != nil {
		return err
	}
	for _, i := range approvers {
		if err := g.Node(i).Approve(ctx, next); err != nil {
			return fmt.Errorf("%s approves: %w", g.Name(i), err)
		}
	}
	if err := g.admit(ctx, next, add); err != nil {
		return err
	}
	for _, i := range approvers {
		if err := g.Node(i).AwaitChange(ctx, next); err != nil {
			return fmt.Errorf("%s waits for the change: %w", g.Name(i), err)
		}
	}
	return nil
}

// Propose creates a proposal at the running member with the number by, and writes the proposal to [Group.File].
func (g *Group) Propose(by int, add, remove []int) (*keys.Group, error) {
	return g.ProposeWithOrder(by, g.Node(by).Group().Order(), add, remove)
}

// ProposeWithOrder is like [Group.Propose], but the proposed epoch has the given order.
func (g *Group) ProposeWithOrder(by int, order keys.Order, add, remove []int) (*keys.Group, error) {
	var newcomers []keys.Member
	for _, i := range add {
		id, err := home.ReadIdentity(g.Home(i))
		if err != nil {
			return nil, err
		}
		newcomers = append(newcomers, keys.Member{Name: id.Name(), ID: id.ID()})
	}
	var names []string
	for _, i := range remove {
		names = append(names, g.Name(i))
	}
	next, err := g.Node(by).SuccessorWithOrder(order, newcomers, names...)
	if err != nil {
		return nil, err
	}
	return next, home.WriteFile(g.File(next), next.Marshal(), 0o644)
}

// File returns the path of a proposal's group file.
func (g *Group) File(next *keys.Group) string {
	return filepath.Join(g.dir, next.Fingerprint()+".toml")
}

// checkEnough refuses a change that would wait for ever.
func (g *Group) checkEnough(next *keys.Group, approvers int) error {
	before := next.Predecessor()
	if approvers < before.Threshold() {
		return fmt.Errorf("a change needs %d running members, and there are %d", before.Threshold(), approvers)
	}
	for _, m := range before.Members() {
		_, stays := next.Number(m.ID)
		runs := slices.ContainsFunc(g.Running(), func(n *node.Node) bool { return n.ID() == m.ID })
		// A rejoining member is not running yet, but waits in Start.
		if stays && !runs && !home.IsMarkedToRejoin(filepath.Join(g.dir, m.Name)) {
			return fmt.Errorf("%s is stopped, but the new key needs every member that stays; start or remove it", m.Name)
		}
	}
	return nil
}

// admit starts the newcomers, and waits until they have joined. It gives each newcomer the addresses of the
// newcomers started before it. If the change replaces all members, the newcomers have no other way to find each
// other.
func (g *Group) admit(ctx context.Context, next *keys.Group, newcomers []int) (err error) {
	var joining []*Opening
	var met []multiaddr.Multiaddr
	for _, i := range newcomers {
		o := g.Begin(ctx, i, node.WithJoin(g.File(next)), node.WithPeers(met...))
		<-o.listening
		joining, met = append(joining, o), slices.Concat(met, o.Progress().Addrs)
	}
	for _, o := range joining {
		err = errors.Join(err, o.Wait())
	}
	return err
}

// An Opening is a call of [Group.Start] in the background.
type Opening struct {
	listening chan struct{} // closed at the first report of progress, or when the call ends
	progress  atomic.Pointer[node.JoinProgress]
	call      sync.WaitGroup
	err       error
}

// Begin starts a member in the background. It is for a member that has to wait for its epoch.
func (g *Group) Begin(ctx context.Context, i int, opts ...node.Option) *Opening {
	o := &Opening{listening: make(chan struct{})}
	o.progress.Store(new(node.JoinProgress))
	listens := sync.OnceFunc(func() { close(o.listening) })
	o.call.Go(func() {
		defer listens()
		_, o.err = g.Start(ctx, i, append(opts, node.WithJoinProgress(func(p node.JoinProgress) {
			o.progress.Store(&p)
			listens()
		}))...)
	})
	return o
}

// Progress returns the member's latest report.
func (o *Opening) Progress() node.JoinProgress { return *o.progress.Load() }

// Wait waits until the member has opened or failed, and returns the error.
func (o *Opening) Wait() error {
	o.call.Wait()
	return o.err
}
