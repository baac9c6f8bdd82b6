package bootstrap

import (
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// An allowlist says which peers may connect to a sharedHost. It is never changed, only replaced.
type allowlist struct {
	networks []*Network // the open ones, oldest first
	admitted []keys.Member
	peers    map[peer.ID]*allowedPeer // the members of networks, and the peers in admitted
	active   []*allowedPeer           // the peers whose field active is set; never ourselves
}

// An allowedPeer is a peer's entry in one allowlist.
type allowedPeer struct {
	*peerState
	configured []ma.Multiaddr // from group files, Admit and Config.Peers
	unusable   error          // why a configured address was left out, if one was
	// active is false for a peer that is only allowed to connect. There may be thousands of former members,
	// so the maintain loop skips such peers, and they may not use our relay.
	active bool
}

// next returns the allowlist that replaces r. Peers that stay on the list keep their peerState.
func (r *allowlist) next(networks []*Network, admitted []keys.Member, hints []ma.Multiaddr) *allowlist {
	next := &allowlist{networks: networks, admitted: admitted, peers: make(map[peer.ID]*allowedPeer, len(r.peers))}
	for _, n := range networks {
		next.list(n.group.Member(n.self), r)
		// Start with the member after ourselves. Each node then dials in a different order, so two nodes seldom
		// dial each other at the same moment.
		for step := 1; step < n.group.Size(); step++ {
			next.activate(next.list(n.group.Member((n.self+step)%n.group.Size()), r))
		}
	}
	for _, m := range admitted {
		l := next.list(m, r)
		if len(m.Addrs) > 0 {
			next.activate(l)
		}
	}
	for _, n := range networks {
		if before := n.group.Predecessor(); before != nil {
			next.activateListed(before.Members())
		}
	}
	for _, a := range hints {
		_, id := peer.SplitAddr(a)
		if l, ok := next.peers[id]; ok {
			l.addAddrs(a)
		}
	}
	return next
}

func (r *allowlist) list(m keys.Member, before *allowlist) *allowedPeer {
	l, ok := r.peers[m.ID]
	if !ok {
		l = &allowedPeer{peerState: before.peerState(m.ID)}
		r.peers[m.ID] = l
	}
	l.addAddrs(m.Addrs...)
	return l
}

func (r *allowlist) peerState(id peer.ID) *peerState {
	if l, ok := r.peers[id]; ok {
		return l.peerState
	}
	return &peerState{id: id}
}

// activateListed activates those of the members that are already on the list, and adds their addresses.
func (r *allowlist) activateListed(members []keys.Member) {
	for _, m := range members {
		if l, ok := r.peers[m.ID]; ok {
			l.addAddrs(m.Addrs...)
			r.activate(l)
		}
	}
}

func (r *allowlist) activate(l *allowedPeer) {
	if !l.active && !r.isSelf(l.id) {
		l.active = true
		r.active = append(r.active, l)
	}
}

func (r *allowlist) isSelf(id peer.ID) bool {
	return len(r.networks) > 0 && r.networks[0].sharedHost.cfg.Identity.ID() == id
}

func (l *allowedPeer) addAddrs(addrs ...ma.Multiaddr) {
	for _, a := range addrs {
		if err := textfile.CheckTransport(a); err != nil {
			l.unusable = err
		} else if transport, _ := peer.SplitAddr(a); len(transport) > 0 {
			l.configured = appendNew(l.configured, transport)
		}
	}
}
