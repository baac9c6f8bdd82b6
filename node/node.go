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
// [Open] starts it, [Node.Publish] sends, and [Node.Messages] reads. [Node.PublishWith] and
// [Node.Read] add topics, safe retries and cursors. [Node.Successor] and [Node.Approve]
// change the members while it runs. All methods are safe for concurrent use.
package node

import (
	"context"
	"errors"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/streams"
)

var log = logging.Logger("bcrb/node")

var (
	// ErrClosed is returned once Close has been called.
	ErrClosed = errors.New("the node is closed")
	// ErrForked means that a peer has proved the node's store to be behind what this
	// member once sent: it was wiped, restored from a backup or run twice. See [Rejoin].
	ErrForked = streams.ErrForked
)

// A Node is one running member of a group.
type Node struct {
	home     string
	identity *keys.Identity
	retain   int64
	outbox   *engine.Outbox
	faults   engine.Faults

	// These are what opening acquires, and are set before Open returns.
	unlock     func() error
	network    *bootstrap.Network
	store      *store.Store
	manager    *manager.Manager
	unregister func() // the metrics; nil without a registry

	ctx      context.Context
	halt     context.CancelCauseFunc
	done     chan struct{}
	closeErr error // set before done is closed
}

// Open starts the node whose home is dir. It returns without waiting for the other
// members, except that [WithJoin] may first hold the key ceremony, and that a newcomer or
// a home marked by [Rejoin] waits for its epoch to start. The context bounds only Open;
// the node runs until [Node.Close].
func Open(ctx context.Context, dir string, opts ...Option) (*Node, error) {
	s, err := newSettings(opts)
	if err != nil {
		return nil, err
	}
	lock, err := LockHome(dir)
	if err != nil {
		return nil, err
	}
	return openLocked(ctx, lock, s, lock.Close)
}

// openLocked calls unlock once the node has stopped, or has failed to open.
func openLocked(ctx context.Context, lock *HomeLock, s *settings, unlock func() error) (*Node, error) {
	n := &Node{home: lock.dir, identity: lock.identity, unlock: unlock, done: make(chan struct{})}
	n.outbox = engine.NewOutbox(n.lookUpKey)
	n.ctx, n.halt = context.WithCancelCause(context.Background())
	if err := n.open(ctx, s); err != nil {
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

// fail stops the node.
func (n *Node) fail(err error) {
	n.halt(n.explain(err))
}

// shutDown releases each part before those that it uses.
func (n *Node) shutDown() {
	if n.unregister != nil {
		n.unregister()
	}
	if n.manager != nil {
		n.closeErr = n.manager.Close()
	}
	if n.network != nil {
		n.closeErr = errors.Join(n.closeErr, n.network.Close())
	}
	if n.store != nil {
		n.closeErr = errors.Join(n.closeErr, n.closeStore())
	}
	n.closeErr = errors.Join(n.closeErr, n.unlock())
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
func (n *Node) ID() peer.ID { return n.identity.ID() }

// Home returns the absolute path of the node's folder.
func (n *Node) Home() string { return n.home }

// Addrs returns the addresses at which other members can dial this one.
func (n *Node) Addrs() []multiaddr.Multiaddr { return n.network.Addrs() }
