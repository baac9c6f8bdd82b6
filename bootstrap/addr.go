package bootstrap

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

var hostProtocols = []int{ma.P_IP4, ma.P_IP6, ma.P_DNS, ma.P_DNS4, ma.P_DNS6}

// isTCPOrQUIC reports whether a is a plain TCP or QUIC address: a host and a port, with nothing after them.
func isTCPOrQUIC(a ma.Multiaddr) bool {
	if len(a) < 2 || !slices.Contains(hostProtocols, a[0].Code()) {
		return false
	}
	if len(a) == 2 {
		return a[1].Code() == ma.P_TCP
	}
	return len(a) == 3 && a[1].Code() == ma.P_UDP && a[2].Code() == ma.P_QUIC_V1
}

// hasAnyPort reports whether a TCP or QUIC address leaves its port to the system.
func hasAnyPort(a ma.Multiaddr) bool { return a[1].Value() == "0" }

func hasProtocol(a ma.Multiaddr, code int) bool {
	return slices.ContainsFunc(a, func(c ma.Component) bool { return c.Code() == code })
}

func isRelayed(a ma.Multiaddr) bool { return hasProtocol(a, ma.P_CIRCUIT) }

func isLoopback(a ma.Multiaddr) bool {
	return len(a) > 0 && (manet.IsIPLoopback(a) || a[0].Value() == "localhost")
}

func leavesMachine(a ma.Multiaddr) bool { return !isLoopback(a) }

// distance ranks an address by where it can be dialled from: 0 for this machine, 1 for a private network and 2
// for anywhere.
func distance(a ma.Multiaddr) int {
	switch {
	case isLoopback(a):
		return 0
	case manet.IsPrivateAddr(a):
		return 1
	default:
		return 2
	}
}

func farthestFirst(a, b ma.Multiaddr) int { return cmp.Or(distance(b)-distance(a), a.Compare(b)) }

// shareable returns the addresses to tell other members about, within the limits of an address record. It
// includes loopback addresses only if there are no others, because on another machine they lead to the wrong
// host.
func shareable(addrs []ma.Multiaddr) []ma.Multiaddr {
	addrs = slices.DeleteFunc(slices.Clone(addrs), func(a ma.Multiaddr) bool {
		return len(a) == 0 || len(a.Bytes()) > maxAddrSize
	})
	if slices.ContainsFunc(addrs, leavesMachine) {
		addrs = slices.DeleteFunc(addrs, isLoopback)
	}
	return addrs[:min(len(addrs), maxRecordAddrs)]
}

func appendNew(addrs []ma.Multiaddr, more ...ma.Multiaddr) []ma.Multiaddr {
	for _, a := range more {
		if !ma.Contains(addrs, a) {
			addrs = append(addrs, a)
		}
	}
	return addrs
}

func sameAddrs(a, b []ma.Multiaddr) bool { return slices.EqualFunc(a, b, ma.Multiaddr.Equal) }

func p2pAddr(id peer.ID) ma.Multiaddr { return ma.StringCast("/p2p/" + id.String()) }

func castAddrs(texts ...string) []ma.Multiaddr {
	addrs := make([]ma.Multiaddr, len(texts))
	for i, text := range texts {
		addrs[i] = ma.StringCast(text)
	}
	return addrs
}
