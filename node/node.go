// Package node runs one member of a bcrb group inside an application.
//
// Every correct member delivers every message, in causal order, as long as fewer
// than a third of the members are faulty. A message stays encrypted until whatever is
// written after reading it must come later, at every correct member. That is less than
// a total order: a faulty member can seal several answers beforehand, choose one after
// reading, and have it come first at up to f correct members. So never conclude from
// the order at one member that an author had not read a later message.
//
// A node lives in a home folder, which [Init], [CreateGroup] and [WithJoin] set up.
// [Open] starts it, [Node.Publish] sends, and [Node.Messages] reads. All methods are
// safe for concurrent use.
package node

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/streams"
)

var log = logging.Logger("bcrb/node")

var (
	// ErrClosed is returned once Close has been called.
	ErrClosed = errors.New("the node is closed")
	// ErrForked means that a peer has proved the node's store to be behind what this
	// member once sent: it was wiped, restored from a backup or run twice.
	ErrForked = streams.ErrForked
)

// A Node is one running member of a group.
type Node struct {
	ring    *keys.Keyring
	group   *keys.Group
	self    int
	retain  int64
	network *bootstrap.Network
	store   *store.Store
	mesh    *streams.Mesh
	loop    *loop
	outbox  *outbox
	faults  faultBook
	metrics *metrics

	ctx     context.Context
	halt    context.CancelCauseFunc
	workers sync.WaitGroup
	// undo holds what stopping must release, in the order acquired.
	undo     []func() error
	done     chan struct{}
	closeErr error // set before done is closed
}

// Open starts the node whose home is dir. It returns without waiting for the other
// members, except that [WithJoin] may first hold the key ceremony. The context
// bounds only Open; the node runs until [Node.Close].
func Open(ctx context.Context, dir string, opts ...Option) (*Node, error) {
	var s settings
	for _, opt := range opts {
		if err := opt(&s); err != nil {
			return nil, err
		}
	}
	n := &Node{done: make(chan struct{})}
	n.ctx, n.halt = context.WithCancelCause(context.Background())
	err := n.openHome(ctx, dir, &s)
	if err == nil {
		err = n.start(&s)
	}
	if err != nil {
		n.halt(err)
		n.shutDown()
		return nil, err
	}
	go func() {
		select {
		case <-n.ctx.Done():
		case <-n.store.Failed():
			n.halt(storeFailure(n.store.Err()))
		}
		n.shutDown()
	}()
	return n, nil
}

// openHome takes the home's lock before anything else, so that a second copy stops
// before it touches a file or a port.
func (n *Node) openHome(ctx context.Context, dir string, s *settings) error {
	id, err := home.ReadIdentity(dir)
	if err != nil {
		return err
	}
	if !home.HasLock(ctx) {
		lock, err := home.Lock(dir)
		if err != nil {
			return withAdvice(err)
		}
		n.onStop(lock.Close)
	}
	file, err := home.ReadConfig(dir)
	if err != nil {
		return err
	}
	if n.group, err = s.join.group(dir, id); err != nil {
		return err
	}
	if n.retain, err = s.retainOver(file); err != nil {
		return err
	}
	cfg := s.networkOver(file)
	cfg.Identity, cfg.Group, cfg.AddressFile = id, n.group, filepath.Join(dir, addressFile)
	if n.network, err = bootstrap.Start(ctx, cfg); err != nil {
		return err
	}
	n.onStop(n.network.Close)
	if n.ring, err = s.join.keyring(ctx, dir, n.network); err != nil {
		return err
	}
	n.self = n.ring.Self()
	if n.store, err = openStore(dir, store.Options{FS: s.fs, Group: n.group, Member: id.ID(), Retain: n.retain}); err != nil {
		return err
	}
	n.onStop(n.store.Close)
	return nil
}

func (n *Node) start(s *settings) (err error) {
	n.faults = newFaultBook(n.group)
	n.metrics = newMetrics(n)
	if n.loop, err = newLoop(n); err != nil {
		return err
	}
	n.outbox = newOutbox(n, n.loop.machine.Progress(n.self))
	n.mesh = streams.New(streams.Config{Host: n.network.Host(), Keyring: n.ring, Connect: n.network.Connect, Backend: backend{n}, SharedHost: s.network.Host != nil})
	for member, in := range n.loop.intakes {
		if member != n.self {
			n.mesh.Stored(member, in.cursor.Position)
		}
	}
	if err := n.mesh.Start(); err != nil {
		return err
	}
	stopServing := serveCertificate(n.network, n.ring)
	n.onStop(func() error {
		stopServing()
		n.mesh.Close()
		return nil
	})
	n.spawn(n.loop.run)
	n.spawn(n.runWriter)
	n.spawn(n.outbox.run)
	for range openers() {
		n.spawn(n.runOpener)
	}
	if s.registry != nil {
		if err := s.registry.Register(n.metrics); err != nil {
			return err
		}
		n.onStop(func() error {
			s.registry.Unregister(n.metrics)
			return nil
		})
	}
	return nil
}

func (n *Node) onStop(release func() error) { n.undo = append(n.undo, release) }

// spawn runs a worker until the node stops. A worker that fails stops the node.
func (n *Node) spawn(work func() error) {
	n.workers.Go(func() {
		if err := work(); err != nil {
			n.fail(err)
		}
	})
}

func (n *Node) fail(err error) {
	if cause := n.store.Err(); cause != nil {
		err = storeFailure(cause)
	}
	n.halt(err)
}

func (n *Node) shutDown() {
	n.workers.Wait()
	for _, release := range slices.Backward(n.undo) {
		n.closeErr = errors.Join(n.closeErr, release())
	}
	close(n.done)
}

// Close stops the node and releases its home. Accepted messages that are not yet
// delivered go on at the next Open. Close is safe to repeat.
func (n *Node) Close() error {
	n.halt(ErrClosed)
	<-n.done
	return n.closeErr
}

// Done is closed once the node has stopped: after Close, or by itself, as when its
// disk is full.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err returns nil while the node runs, and then why it stopped: [ErrClosed] after
// Close.
func (n *Node) Err() error { return context.Cause(n.ctx) }

// ID returns this member's peer ID.
func (n *Node) ID() peer.ID { return n.ring.Identity().ID() }

// Addrs returns the addresses at which other members can dial this one.
func (n *Node) Addrs() []multiaddr.Multiaddr { return n.network.Addrs() }
