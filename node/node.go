// Package node runs one member of a bcrb group inside an application. A group is a known list of members that
// publish messages to each other.
//
// # Using a node
//
// A node keeps its keys and its messages in a folder, called its home. [Init], [CreateGroup] and [WithJoin]
// set up the homes of a new group. [Open] starts a node, [Node.Publish] sends a message, and [Node.Messages]
// reads the messages of all members. [Node.PublishWith] and [Node.Read] add topics, safe retries and cursors.
// [Node.Successor] and [Node.Approve] change the members while the group runs. All methods are safe for
// concurrent use.
//
// # What is promised
//
// Every correct member delivers every message, as long as fewer than a third of the members are faulty.
// Messages are delivered in causal order: if a message was written after another had been delivered anywhere,
// it comes after that other message everywhere. To enforce this against faulty members, each message stays
// encrypted until it is too late for a new message to overtake it at any correct member.
//
// Causal order is weaker than a total order. Members may deliver concurrent messages in different orders.
// Also, a faulty member can prepare several answers in advance, choose one after reading a message, and have
// that answer delivered before the message at up to f correct members (see Terms, below). So never conclude
// from the order at one member that an author had not read a message that comes later.
//
// A group with [keys.TotalOrder] has neither weakness. There, every member delivers the same sequence, and each
// message's place is fixed before anyone can read it. See [CreateGroupWithOrder] and [Node.SuccessorWithOrder].
//
// # Terms
//
// A group of n members tolerates f faulty ones, where f is the largest whole number below n/3. A quorum is
// n−f members. An epoch is a period with one list of members, one group key and one kind of order.
//
// A node accepts a message when it has written the message to its own disk. It delivers a message when it
// appends the message to its history, where readers see it. A message's seq is its position among its
// sender's messages, and is the same at every member. Its index is its position in one node's history.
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
	// ErrForked means that a peer has proved this node to be a stale copy: its store lacks something that
	// this member once sent. The store was wiped or restored from a backup, or two copies of the home have
	// run. See [Rejoin].
	ErrForked = streams.ErrForked
)

// A Node is one running member of a group.
type Node struct {
	home     string
	identity *keys.Identity
	retain   int64
	outbox   *engine.Outbox
	faults   engine.Faults

	// Node.open acquires these parts. All are set before Open returns.
	unlock     func() error
	network    *bootstrap.Network
	store      *store.Store
	manager    *manager.Manager
	unregister func() // unregisters the metrics; nil without WithMetrics

	ctx      context.Context
	halt     context.CancelCauseFunc
	done     chan struct{}
	closeErr error // set before done is closed
}

// Open starts the node whose home is dir. Usually it returns without waiting for the other members. It does
// wait for them during the key ceremony of [WithJoin], and a newcomer or a home prepared by [Rejoin] waits
// for its epoch to start.
//
// The context limits only the call to Open. The node runs until [Node.Close].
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

// openLocked opens a node in a home that is already locked. It calls unlock once the node has stopped, or has
// failed to open.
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

// fail stops the node, with err and any advice for it as the cause.
func (n *Node) fail(err error) {
	n.halt(n.explain(err))
}

// shutDown closes the node's parts. Each part is closed before the parts that it uses.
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

// Close stops the node and unlocks its home. If the node has accepted messages that are not delivered yet, it
// goes on sending them after the next Open. Close is safe to repeat.
func (n *Node) Close() error {
	n.halt(ErrClosed)
	<-n.done
	return n.closeErr
}

// Done returns a channel that is closed once the node has stopped. A node stops at Close, or by itself after
// a failure such as a full disk.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err returns nil while the node runs. Afterwards it returns why the node stopped, which is [ErrClosed] after
// Close.
func (n *Node) Err() error { return context.Cause(n.ctx) }

// ID returns this member's peer ID.
func (n *Node) ID() peer.ID { return n.identity.ID() }

// Home returns the absolute path of the node's folder.
func (n *Node) Home() string { return n.home }

// Addrs returns the addresses at which other members can dial this one.
func (n *Node) Addrs() []multiaddr.Multiaddr { return n.network.Addrs() }
