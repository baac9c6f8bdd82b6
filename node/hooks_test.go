package node

import (
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/libp2p/go-libp2p/core/host"
)

// This file exports what the tests in package node_test need from inside the package.

func WithStoreFS(fs vfs.FS) Option { return set(func(s *settings) { s.fs = fs }) }

// Offered returns how many frames of the node's log are ready to be sent to peers.
func (n *Node) Offered() uint64 {
	_, end, _ := n.store.Epoch(n.store.Summary().Epoch).LogBounds()
	return end
}

// LogKept returns how many frames of its own log the node still stores.
func (n *Node) LogKept() uint64 {
	floor, end, _ := n.store.Epoch(n.store.Summary().Epoch).LogBounds()
	return end - floor
}

// Waiting returns how many published messages have no seq yet.
func (n *Node) Waiting() int {
	total, _ := n.outbox.Waiting()
	return total.Messages
}

// OwnHost returns the host that the node runs on.
func (n *Node) OwnHost() host.Host { return n.manager.State().Network.Host() }
