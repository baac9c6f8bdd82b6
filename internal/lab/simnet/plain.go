package simnet

import (
	"context"
	"net"
)

// Listen opens a TCP port for a server that does not use libp2p, and returns a function that
// connects to it from a new machine.
func (m *Machine) Listen(port int) (_ net.Listener, dial func() (net.Conn, error), _ error) {
	l, err := m.listenTCP(port)
	if err != nil {
		return nil, nil, err
	}
	from := m.network.Add()
	return l, func() (net.Conn, error) { return from.dial(context.Background(), l.Addr().(*net.TCPAddr).AddrPort()) }, nil
}
