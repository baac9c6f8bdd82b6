package node

import (
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bcrb-net/bcrb/internal/epoch/keeper"
	"github.com/bcrb-net/bcrb/internal/store"
)

// Isolate begins to stop the node, and ends its streams without waiting for its disk.
func (n *Node) Isolate() {
	n.halt(ErrClosed)
	n.keeper.State().Engine.Disconnect()
}

// OwnHost returns the host that the node runs on.
func (n *Node) OwnHost() host.Host { return n.keeper.State().Network.Host() }

// Standing is the part of Status that is known without waiting for a disk that may hang.
func (n *Node) Standing() (*keeper.State, store.Summary) { return n.keeper.State(), n.store.Summary() }
