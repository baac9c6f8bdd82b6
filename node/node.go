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

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/engine"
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
	retain  int64
	network *bootstrap.Network
	store   *store.Store
	outbox  *engine.Outbox
	engine  *engine.Engine

	ctx  context.Context
	halt context.CancelCauseFunc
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
	n := &Node{outbox: engine.NewOutbox(), done: make(chan struct{})}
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
	if dir, err = home.Absolute(dir); err != nil {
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
	if n.store, err = openStore(dir, store.Options{FS: s.fs, Group: n.group, Member: id.ID(), Retain: n.retain, Stop: n.ctx.Done()}); err != nil {
		return err
	}
	n.onStop(n.store.Close)
	return nil
}

func (n *Node) start(s *settings) (err error) {
	metrics := newMetrics(n.ring, n.Status)
	n.engine, err = engine.Start(n.ctx, engine.Config{
		Keyring: n.ring, Store: n.store.Epoch(n.group.Epoch()), Outbox: n.outbox, Meters: metrics.meters, Fail: n.fail,
		Host: n.network.Host(), SharedHost: s.network.Host != nil, Connect: n.network.Connect,
	})
	if err != nil {
		return err
	}
	// Members that missed the end of the ceremony can then finish it.
	stopServing := n.network.ServeCertificate(n.ring.Certificate())
	n.onStop(func() error {
		stopServing()
		n.engine.Close()
		n.retireIfForked()
		return nil
	})
	if s.registry != nil {
		if err := s.registry.Register(metrics); err != nil {
			return err
		}
		n.onStop(func() error {
			s.registry.Unregister(metrics)
			return nil
		})
	}
	return nil
}

func (n *Node) onStop(release func() error) { n.undo = append(n.undo, release) }

// fail stops the node. A failed store is the true cause of whatever follows from it.
func (n *Node) fail(err error) {
	if cause := n.store.Err(); cause != nil {
		err = storeFailure(cause)
	}
	n.halt(err)
}

func (n *Node) shutDown() {
	for _, release := range slices.Backward(n.undo) {
		n.closeErr = errors.Join(n.closeErr, release())
	}
	close(n.done)
	n.outbox.Close(n.Err())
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
