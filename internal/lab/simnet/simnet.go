// Package simnet is a network in memory for real libp2p hosts, made to run in the virtual time
// of a testing/synctest bubble. It stands in for the kernel's sockets only: TLS, Noise, yamux and
// QUIC are the real ones.
//
// A [Machine] is an IP address. A node's own host runs on it if it is told to listen on the
// machine's addresses, and [Machine.NewHost] makes an application's host:
//
//	var network simnet.Network
//	machine := network.Add()
//	n, err := node.Open(ctx, home, node.WithListenAddrs(machine.TCP()))
//
// Virtual time stands still while any goroutine waits for a sync.Mutex or for real I/O. So a test
// that hangs in real time has a goroutine that sleeps with a mutex held, or a real socket.
//
// go-libp2p's x/simlibp2p has no TCP, loss or partitions, which is why this package exists. Both
// put QUIC on the simulated network through the same option.
package simnet

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// A Link describes the path from one machine to another, in one direction.
type Link struct {
	Delay     time.Duration
	Bandwidth int     // bytes a second, or 0 for no limit
	Loss      float64 // the share of packets that are lost; TCP sends them again, a round trip later
}

// A State says what a machine does with traffic.
type State int

const (
	// Up is a working machine.
	Up State = iota
	// Frozen is a stopped process. Connections are still accepted, and what arrives waits in the
	// sockets. Nothing leaves the machine, although its goroutines and timers run on.
	Frozen
	// Off is a machine without power. It sends and receives nothing, and its peers are not told
	// of the sockets that it closes. Close its hosts before it is Up again.
	Off
)

// tick is the resolution of arrival times. Packets that arrive in the same tick cost only one step of the
// virtual clock. Every packet takes some time, so a flood cannot stop the clock.
const tick = 500 * time.Microsecond

// A Network joins machines. The zero value is ready, with fast links that lose nothing. A Network
// has no goroutine, needs no closing, and is safe for concurrent use within one bubble.
type Network struct {
	// Seed decides which packets are lost. Set it before the first call of Add.
	Seed uint64

	mu      sync.Mutex // guards all machines, routes and sockets too
	rng     *rand.Rand
	routes  map[[2]*Machine]*route
	sockets map[*inbox]bool // the open ones
}

// A route is a link with its present state.
type route struct {
	Link
	cut       bool
	busyUntil time.Time // when all that was sent so far will have left
}

// A Machine is one IP address on a network.
type Machine struct {
	network   *Network
	ip        netip.Addr
	state     State
	lastPort  uint16
	listeners map[uint16]*listener
	udp       map[uint16]*packetConn
}

// Addresses are unique within the process, so an address identifies its network. They are loopback addresses,
// so a real socket that is given one by mistake reaches no other machine.
var (
	machines sync.Map // by IP address
	added    atomic.Uint32
)

// Add returns a new machine, which is Up.
func (n *Network) Add() *Machine {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.rng == nil {
		n.rng, n.routes, n.sockets = rand.New(rand.NewPCG(n.Seed, 0)), map[[2]*Machine]*route{}, map[*inbox]bool{}
	}
	number := added.Add(1)
	m := &Machine{
		network: n, ip: netip.AddrFrom4([4]byte{127, 64 + byte(number>>16), byte(number >> 8), byte(number)}),
		lastPort: fixedPort, listeners: map[uint16]*listener{}, udp: map[uint16]*packetConn{},
	}
	machines.Store(m.ip, m)
	return m
}

func machineAt(ip netip.Addr) *Machine {
	found, _ := machines.Load(ip.Unmap())
	m, _ := found.(*Machine)
	return m
}

// peer returns the machine on the same network that has the address, or nil.
func (m *Machine) peer(at netip.AddrPort) *Machine {
	if other := machineAt(at.Addr()); other != nil && other.network == m.network {
		return other
	}
	return nil
}

// bind returns the machine's address with that port, or with a fresh port for 0.
func (m *Machine) bind(port int) netip.AddrPort {
	if port == 0 {
		m.lastPort = max(m.lastPort+1, fixedPort+1)
		port = int(m.lastPort)
	}
	return netip.AddrPortFrom(m.ip, uint16(port))
}

// SetLink sets the path from one machine to another. The path back is a separate link.
func (n *Network) SetLink(from, to *Machine, link Link) {
	n.change(func() { n.route(from, to).Link = link })
}

// Cut silently stops all traffic between two machines, both ways, until Heal.
func (n *Network) Cut(a, b *Machine) {
	n.change(func() { n.route(a, b).cut, n.route(b, a).cut = true, true })
}

// Heal undoes Cut.
func (n *Network) Heal(a, b *Machine) {
	n.change(func() { n.route(a, b).cut, n.route(b, a).cut = false, false })
}

// SetState freezes the machine, switches it off, or brings it back.
func (m *Machine) SetState(s State) { m.network.change(func() { m.state = s }) }

// OpenSockets counts the listeners, connections and UDP sockets that nobody has closed.
func (n *Network) OpenSockets() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.sockets)
}

// change applies a change to the network, and wakes every socket's reader to check again what it may read.
func (n *Network) change(apply func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply()
	for socket := range n.sockets {
		socket.readable.wake()
	}
}

func (n *Network) route(from, to *Machine) *route {
	key := [2]*Machine{from, to}
	if n.routes[key] == nil {
		n.routes[key] = new(route)
	}
	return n.routes[key]
}

// transmit occupies the link for size bytes, and returns when they arrive.
func (r *route) transmit(size int) time.Time {
	if now := time.Now(); r.busyUntil.Before(now) {
		r.busyUntil = now
	}
	if r.Bandwidth > 0 {
		r.busyUntil = r.busyUntil.Add(time.Duration(size) * time.Second / time.Duration(r.Bandwidth))
	}
	return r.busyUntil.Add(r.Delay + tick).Truncate(tick)
}
