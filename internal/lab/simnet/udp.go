package simnet

import (
	"net"
	"slices"
	"syscall"
	"time"
)

const (
	// maxQueueDelay is how long a link's queue may be before it drops datagrams.
	maxQueueDelay = 200 * time.Millisecond
	// frozenBuffer is how much a socket keeps for a frozen process.
	frozenBuffer = 256 << 10
)

// A packetConn is a UDP socket.
type packetConn struct{ inbox }

func (m *Machine) listenUDP(_ string, at *net.UDPAddr) (net.PacketConn, error) {
	m.network.mu.Lock()
	defer m.network.mu.Unlock()
	if m.udp[uint16(at.Port)] != nil {
		return nil, syscall.EADDRINUSE
	}
	c := new(packetConn)
	c.open(m, at.Port)
	m.udp[c.local.Port()] = c
	return c, nil
}

func (c *packetConn) WriteTo(data []byte, addr net.Addr) (int, error) {
	defer c.lock()()
	if c.closed {
		return 0, net.ErrClosed
	}
	at, n := addr.(*net.UDPAddr).AddrPort(), c.machine.network
	to := c.machine.peer(at)
	if to == nil || to.udp[at.Port()] == nil || to.state == Off || c.machine.state != Up {
		return len(data), nil
	}
	r, socket := n.route(c.machine, to), to.udp[at.Port()]
	overflows := time.Until(r.busyUntil) > maxQueueDelay || to.state == Frozen && socket.bytes > frozenBuffer
	if !r.cut && !overflows && n.rng.Float64() >= r.Loss {
		socket.put(packet{arrives: r.transmit(len(data)), from: c.local, data: slices.Clone(data)})
	}
	return len(data), nil
}

func (c *packetConn) ReadFrom(buffer []byte) (int, net.Addr, error) {
	defer c.lock()()
	p, err := c.first(never)
	if err != nil {
		return 0, nil, err
	}
	defer c.dropFirst()
	return copy(buffer, p.data), net.UDPAddrFromAddrPort(p.from), nil
}

func (c *packetConn) Close() error {
	defer c.lock()()
	if !c.closed {
		c.close()
		delete(c.machine.udp, c.local.Port())
	}
	return nil
}

func (c *packetConn) LocalAddr() net.Addr              { return net.UDPAddrFromAddrPort(c.local) }
func (c *packetConn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *packetConn) SetWriteDeadline(time.Time) error { return nil } // a write never waits

// quic-go logs a warning unless it can set these.
func (*packetConn) SetReadBuffer(int) error  { return nil }
func (*packetConn) SetWriteBuffer(int) error { return nil }
