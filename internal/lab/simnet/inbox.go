package simnet

import (
	"net"
	"net/netip"
	"os"
	"slices"
	"time"
)

// A packet is a datagram, a piece of a TCP stream, the end of one, or a new connection.
type packet struct {
	arrives time.Time
	from    netip.AddrPort
	data    []byte
	end     error
	conn    *conn
}

// An inbox holds the packets for one socket, from when they are sent until they are read. The reader itself
// sleeps until the first packet's time of arrival, so the network needs no goroutine of its own.
type inbox struct {
	machine  *Machine
	remote   *Machine // nil unless the socket is a TCP connection
	local    netip.AddrPort
	packets  []packet // by time of arrival
	bytes    int
	closed   bool
	deadline time.Time
	readable signal
}

func (b *inbox) open(m *Machine, port int) {
	b.machine, b.local = m, m.bind(port)
	m.network.sockets[b] = true
}

func (b *inbox) close() {
	b.closed, b.packets, b.bytes = true, nil, 0
	delete(b.machine.network.sockets, b)
	b.readable.wake()
}

// lock locks the network's mutex, and returns the function that unlocks it.
func (b *inbox) lock() func() {
	b.machine.network.mu.Lock()
	return b.machine.network.mu.Unlock
}

func (b *inbox) put(p packet) {
	if b.closed {
		return
	}
	at := len(b.packets)
	for at > 0 && b.packets[at-1].arrives.After(p.arrives) {
		at--
	}
	b.packets, b.bytes = slices.Insert(b.packets, at, p), b.bytes+len(p.data)
	if at == 0 {
		b.readable.wake()
	}
}

// first waits until a packet has arrived, the machine is up, and held returns false. It returns that packet.
func (b *inbox) first(held func() bool) (*packet, error) {
	for {
		wake := b.deadline
		switch now := time.Now(); {
		case b.closed:
			return nil, net.ErrClosed
		case passed(b.deadline):
			return nil, os.ErrDeadlineExceeded
		case len(b.packets) == 0 || b.machine.state != Up || held():
		case !b.packets[0].arrives.After(now):
			return &b.packets[0], nil
		case wake.IsZero() || b.packets[0].arrives.Before(wake):
			wake = b.packets[0].arrives
		}
		b.readable.wait(b.machine.network, wake)
	}
}

func (b *inbox) dropFirst() {
	b.bytes -= len(b.packets[0].data)
	b.packets[0], b.packets = packet{}, b.packets[1:]
}

func (b *inbox) SetReadDeadline(t time.Time) error {
	defer b.lock()()
	b.deadline = t
	b.readable.wake()
	return nil
}

func never() bool { return false }

func passed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

// A signal is a condition variable on the network's mutex, with a timeout.
type signal struct{ woken chan struct{} }

func (s *signal) wake() {
	if s.woken != nil {
		close(s.woken)
		s.woken = nil
	}
}

// wait returns at the next wake, or at the time until unless that is zero. It releases the network's mutex
// meanwhile.
func (s *signal) wait(n *Network, until time.Time) {
	if s.woken == nil {
		s.woken = make(chan struct{})
	}
	woken := s.woken
	n.mu.Unlock()
	defer n.mu.Lock()
	if until.IsZero() {
		<-woken
		return
	}
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case <-woken:
	case <-timer.C:
	}
}
