package node

import "github.com/libp2p/go-libp2p/core/host"

// Isolate begins to stop the node, and ends its streams without waiting for its disk.
func (n *Node) Isolate() {
	n.halt(ErrClosed)
	n.keeper.State().Engine.Disconnect()
}

// OwnHost returns the host that the node runs on.
func (n *Node) OwnHost() host.Host { return n.keeper.State().Network.Host() }
