package simnet

import (
	"context"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

const (
	segmentSize = 1400
	// A connection buffers minBuffer bytes plus twice what fits on its link, up to maxBuffer.
	minBuffer = 64 << 10
	maxBuffer = 4 << 20
	// A write of up to smallWrite bytes never waits, so that TLS can always write its closing alert. yamux
	// holds a mutex during that write, and virtual time would stop if another goroutine waited for the mutex.
	smallWrite = 32
	synRetry   = time.Second
)

// A conn is one end of a TCP connection. No data is lost on it. Data that cannot pass yet waits.
type conn struct {
	inbox
	other         *conn
	lastArrival   time.Time // of what this end has sent
	writeDeadline time.Time
	writable      signal
}

type listener struct{ inbox }

func (m *Machine) listenTCP(port int) (net.Listener, error) {
	m.network.mu.Lock()
	defer m.network.mu.Unlock()
	if m.listeners[uint16(port)] != nil {
		return nil, syscall.EADDRINUSE
	}
	l := new(listener)
	l.open(m, port)
	m.listeners[l.local.Port()] = l
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	defer l.lock()()
	p, err := l.first(never)
	if err != nil {
		return nil, err
	}
	defer l.dropFirst()
	return p.conn, nil
}

func (l *listener) Close() error {
	defer l.lock()()
	if !l.closed {
		for _, p := range l.packets {
			p.conn.hangUp()
		}
		l.close()
		delete(l.machine.listeners, l.local.Port())
	}
	return nil
}

func (l *listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(l.local) }

func (m *Machine) dial(ctx context.Context, at netip.AddrPort) (net.Conn, error) {
	for {
		wait, answered := m.probe(at)
		if err := task.Sleep(ctx, wait); err != nil {
			return nil, err
		} else if answered {
			return m.connect(at)
		}
	}
}

// probe sends a SYN. It returns the time until the answer or, if there is none, until the SYN is sent again.
func (m *Machine) probe(at netip.AddrPort) (wait time.Duration, answered bool) {
	n := m.network
	n.mu.Lock()
	defer n.mu.Unlock()
	to := m.peer(at)
	if to == nil || to.state == Off || m.state != Up {
		return synRetry, false
	}
	there, back := n.route(m, to), n.route(to, m)
	if there.cut || n.rng.Float64() < there.Loss+back.Loss {
		return synRetry, false
	}
	return there.Delay + back.Delay + 2*tick, true
}

func (m *Machine) connect(at netip.AddrPort) (net.Conn, error) {
	m.network.mu.Lock()
	defer m.network.mu.Unlock()
	to := m.peer(at)
	l := to.listeners[at.Port()]
	if l == nil {
		return nil, syscall.ECONNREFUSED
	}
	near, far := new(conn), new(conn)
	near.other, far.other = far, near
	near.remote, far.remote = to, m
	near.open(m, 0)
	far.open(to, int(at.Port()))
	l.put(packet{arrives: time.Now(), conn: far})
	return near, nil
}

// Reset breaks the TCP connections between two machines, as a firewall can. Data in flight is lost. It
// reports whether there were any connections.
func (n *Network) Reset(a, b *Machine) (found bool) {
	n.change(func() {
		for socket := range n.sockets {
			if socket.machine == a && socket.remote == b || socket.machine == b && socket.remote == a {
				socket.packets, socket.bytes, found = []packet{{end: syscall.ECONNRESET}}, 0, true
			}
		}
	})
	return found
}

func (c *conn) route() *route { return c.machine.network.route(c.machine, c.other.machine) }

func (c *conn) Read(buffer []byte) (int, error) {
	defer c.lock()()
	p, err := c.first(func() bool { return c.route().cut || c.other.machine.state == Frozen })
	if err != nil {
		return 0, err
	} else if p.end != nil {
		return 0, p.end
	}
	size := copy(buffer, p.data)
	p.data, c.bytes = p.data[size:], c.bytes-size
	if len(p.data) == 0 {
		c.dropFirst()
	}
	c.other.writable.wake()
	return size, nil
}

func (c *conn) Write(data []byte) (int, error) {
	defer c.lock()()
	for {
		switch {
		case c.closed:
			return 0, net.ErrClosed
		case passed(c.writeDeadline):
			return 0, os.ErrDeadlineExceeded
		case len(data) <= smallWrite || c.other.bytes < c.buffer():
			c.send(packet{data: slices.Clone(data)})
			// As in real TCP, a machine that has restarted resets the connections that it has forgotten.
			if c.other.closed {
				c.other.send(packet{end: syscall.ECONNRESET})
			}
			return len(data), nil
		}
		c.writable.wait(c.machine.network, c.writeDeadline)
	}
}

func (c *conn) buffer() int {
	r := c.route()
	if r.Bandwidth == 0 {
		return maxBuffer
	}
	return min(minBuffer+int(2*r.Delay.Seconds()*float64(r.Bandwidth)), maxBuffer)
}

// send keeps the packets in order, so a lost segment also delays those behind it.
func (c *conn) send(p packet) {
	if c.machine.state == Off {
		return
	}
	r := c.route()
	p.arrives = r.transmit(len(p.data))
	if r.Loss > 0 && c.machine.network.rng.Float64() > math.Pow(1-r.Loss, float64(1+len(p.data)/segmentSize)) {
		p.arrives = p.arrives.Add(2 * (r.Delay + tick))
	}
	if p.arrives.Before(c.lastArrival) {
		p.arrives = c.lastArrival
	}
	c.lastArrival = p.arrives
	c.other.put(p)
}

func (c *conn) Close() error {
	defer c.lock()()
	if !c.closed {
		c.hangUp()
	}
	return nil
}

func (c *conn) hangUp() {
	c.close()
	c.send(packet{end: io.EOF})
	c.writable.wake()
	c.other.writable.wake()
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	defer c.lock()()
	c.writeDeadline = t
	c.writable.wake()
	return nil
}

func (c *conn) SetDeadline(t time.Time) error {
	_ = c.SetReadDeadline(t) // it never fails
	return c.SetWriteDeadline(t)
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.other.local) }
