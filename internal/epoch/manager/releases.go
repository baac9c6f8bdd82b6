package manager

import (
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/keys"
)

// orderProtocol returns the protocol that a node announces to show that its release has the total order, given
// the group's lasting ID. Its streams carry nothing.
func orderProtocol(first keys.GroupID) protocol.ID {
	return protocol.ID("/bcrb/order/" + first.String())
}

// lacksOrder reports whether a peer runs the group with a release from before the total order. It remembers such a
// peer, even while the peer is offline, until the peer announces the total order. Otherwise the group could switch in
// the seconds that the peer takes to restart.
func (mgr *Manager) lacksOrder(id peer.ID) bool {
	newer := orderProtocol(mgr.cfg.Group.FirstID())
	if mgr.predates(id, newer) {
		mgr.lackedOrder[id] = true
	} else if listed, _ := mgr.cfg.Network.Host().Peerstore().SupportsProtocols(id, newer); len(listed) > 0 {
		delete(mgr.lackedOrder, id)
	}
	return mgr.lackedOrder[id]
}

// predates reports whether a connected peer runs the group with a release that lacks a protocol. That protocol
// must be one that nodes announce for as long as they announce the protocol for notices.
func (mgr *Manager) predates(id peer.ID, newer protocol.ID) bool {
	h, older := mgr.cfg.Network.Host(), notices.ProtocolID(mgr.cfg.Group.FirstID())
	if len(h.Network().ConnsToPeer(id)) == 0 {
		return false
	}
	listed, _ := h.Peerstore().SupportsProtocols(id, older, newer) // empty on an error
	if len(listed) == 0 {
		return errors.Is(mgr.noticeService.Trouble(id), notices.ErrOldRelease)
	}
	return len(listed) == 1 && listed[0] == older
}
