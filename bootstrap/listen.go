package bootstrap

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

var (
	loopback4 = netip.MustParsePrefix("127.0.0.0/8")
	loopback6 = netip.MustParsePrefix("::1/128")
)

// listenPlan says where our own host listens.
type listenPlan struct {
	required []ma.Multiaddr
	optional []ma.Multiaddr // failing to listen here is no error, as the machine may lack IPv6
	announce []ma.Multiaddr
}

func planListening(cfg Config) (listenPlan, error) {
	var (
		plan listenPlan
		err  error
		id   = cfg.Identity.ID()
	)
	if plan.required, err = checkOwnAddrs("listen on", cfg.Listen, id); err != nil {
		return plan, err
	}
	if plan.announce, err = checkOwnAddrs("announce", cfg.Announce, id); err != nil {
		return plan, err
	}
	for _, a := range plan.required {
		if !manet.IsThinWaist(a) {
			return plan, fmt.Errorf("cannot listen on %s: give an IP address, such as /ip4/0.0.0.0/%s, and announce the name", a, a[1:].String()[1:])
		}
	}
	for _, a := range plan.announce {
		if manet.IsIPUnspecified(a) || hasAnyPort(a) {
			return plan, fmt.Errorf("cannot announce %s: give the address and port that others dial", a)
		}
	}
	if len(plan.required) > 0 {
		return plan, nil
	}

	self, _ := cfg.Group.Number(id)
	for _, a := range slices.Concat(cfg.Group.Member(self).Addrs, plan.announce) {
		a, _ = peer.SplitAddr(a)
		if isTCPOrQUIC(a) {
			plan.addPortOf(a)
		}
	}
	switch {
	case len(plan.required) > 0:
	case onOneMachine(cfg):
		plan.required = castAddrs("/ip4/127.0.0.1/tcp/0")
	default:
		plan.required = castAddrs("/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1")
		plan.optional = castAddrs("/ip6/::/tcp/0", "/ip6/::/udp/0/quic-v1")
	}
	return plan, nil
}

// checkOwnAddrs returns the addresses without the /p2p/ID that they may end in.
func checkOwnAddrs(verb string, addrs []ma.Multiaddr, self peer.ID) ([]ma.Multiaddr, error) {
	var checked []ma.Multiaddr
	for _, full := range addrs {
		a, id := peer.SplitAddr(full)
		if id != "" && id != self {
			return nil, fmt.Errorf("cannot %s %s: this node is %s; leave out /p2p/ID", verb, full, self)
		}
		if !isTCPOrQUIC(a) {
			return nil, fmt.Errorf("cannot %s %q: use /ip4/ADDRESS/tcp/PORT or /ip4/ADDRESS/udp/PORT/quic-v1, or the same with /ip6", verb, full)
		}
		checked = appendNew(checked, a)
	}
	return checked, nil
}

// addPortOf adds a's port to the plan. Unless a is a loopback address, the plan listens on every interface,
// because a may be a DNS name or a router's address, and because our own address may change.
func (p *listenPlan) addPortOf(a ma.Multiaddr) {
	ip4, ip6 := "/ip4/0.0.0.0", "/ip6/::"
	if isLoopback(a) {
		ip4, ip6 = "/ip4/127.0.0.1", "/ip6/::1"
	}
	port := a[1:].String()
	switch code := a[0].Code(); {
	case manet.IsIPLoopback(a):
		p.required = appendNew(p.required, a)
	case code == ma.P_IP6 || code == ma.P_DNS6:
		p.required = appendNew(p.required, ma.StringCast(ip6+port))
	case code == ma.P_DNS:
		p.optional = appendNew(p.optional, ma.StringCast(ip6+port))
		fallthrough
	default:
		p.required = appendNew(p.required, ma.StringCast(ip4+port))
	}
}

// onOneMachine reports whether some members' addresses are known, all of them are loopback addresses, and
// mDNS is off. Such a group has no reason to open a port to the network.
func onOneMachine(cfg Config) bool {
	known := slices.Clone(cfg.Peers)
	for _, m := range cfg.Group.Members() {
		known = append(known, m.Addrs...)
	}
	return !cfg.MDNS && len(known) > 0 && !slices.ContainsFunc(known, leavesMachine)
}

// mayBeBehindNAT reports whether we listen beyond loopback, but on no fixed TCP port. Without a fixed port,
// no router can have been set up to forward connections to us.
func (p listenPlan) mayBeBehindNAT() bool {
	fixed := func(a ma.Multiaddr) bool { return hasProtocol(a, ma.P_TCP) && !hasAnyPort(a) }
	return slices.ContainsFunc(p.required, leavesMachine) && !slices.ContainsFunc(p.required, fixed)
}

// listen listens on the plan's addresses one at a time. If libp2p is given several, it reports success as
// long as any one of them works.
func (s *sharedHost) listen() error {
	for _, a := range s.plan.required {
		if err := s.listenOn(a); err != nil {
			return err
		}
	}
	for _, a := range s.plan.optional {
		if err := s.listenOn(a); err != nil {
			log.Debug(err)
		}
	}
	return nil
}

func (s *sharedHost) listenOn(a ma.Multiaddr) error {
	err := s.host.Network().(interface{ AddListenAddr(ma.Multiaddr) error }).AddListenAddr(a)
	if err == nil {
		return nil
	}
	hint := "choose another listen address"
	if errors.Is(err, syscall.EADDRINUSE) {
		hint = "stop the program that has this port, or " + hint
	}
	return fmt.Errorf("cannot listen on %s: %w; %s", a, rootCause(err), hint)
}

// ownAddrs returns our addresses, announced ones first and loopback last.
func (s *sharedHost) ownAddrs() []ma.Multiaddr {
	var addrs []ma.Multiaddr
	if s.ownsHost() {
		addrs = s.interfaceAddrs()
	} else {
		addrs = slices.Clone(s.host.Addrs())
	}
	slices.SortFunc(addrs, farthestFirst)
	return appendNew(slices.Clone(s.plan.announce), addrs...)
}

// interfaceAddrs returns our listen addresses on each network interface. It asks the system every time,
// because the host's own list can be a minute old, which is too long for a member whose address has changed.
func (s *sharedHost) interfaceAddrs() []ma.Multiaddr {
	addrs := slices.DeleteFunc(s.host.Network().ListenAddresses(), isRelayed)
	if !slices.ContainsFunc(addrs, manet.IsIPUnspecified) {
		return addrs
	}
	interfaces, err := manet.InterfaceMultiaddrs()
	if err == nil {
		interfaces = slices.DeleteFunc(interfaces, manet.IsIP6LinkLocal)
		addrs, err = manet.ResolveUnspecifiedAddresses(addrs, interfaces)
	}
	if err != nil {
		log.Debugw("cannot list the network interfaces", "err", err)
		return nil
	}
	return addrs
}

// closeStaleConns closes connections whose local address this machine no longer has. They would otherwise
// look open until a timeout.
func (s *sharedHost) closeStaleConns() {
	interfaces, err := manet.InterfaceMultiaddrs()
	if err != nil {
		return
	}
	for _, conn := range s.host.Network().Conns() {
		local := conn.LocalMultiaddr()
		if isTCPOrQUIC(local) && leavesMachine(local) && !manet.IsIPUnspecified(local) && !ma.Contains(interfaces, local[:1]) {
			_ = conn.Close()
		}
	}
}

// rootCause strips the "dial tcp 192.0.2.1:1: connect:" from a network error.
func rootCause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
