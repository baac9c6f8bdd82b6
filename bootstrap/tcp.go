package bootstrap

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"syscall"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-reuseport"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/testhook"
)

// tcpTransport returns the option for the TCP transport. It dials from our listening port only if we may be
// behind a NAT, where hole punching needs that. Reusing the port has two costs: a second process can bind the
// same port unnoticed, and two peers that dial each other at once can end up on one socket, where both
// handshakes fail.
func (s *sharedHost) tcpTransport() libp2p.Option {
	if simulated := testhook.Sockets(s.plan.required, noAnswerTimeout); simulated != nil {
		return simulated
	}
	source := tcp.DisableReuseport()
	if s.plan.mayBeBehindNAT() {
		kept := &holes{tasks: s.tasks, open: map[string]*hole{}}
		source = tcp.WithDialerForAddr(func(remote ma.Multiaddr) (tcp.ContextDialer, error) {
			return punchDialer{portDialer{s.punchPort(remote)}, kept}, nil
		})
	}
	return libp2p.Transport(tcp.NewTCPTransport, tcp.WithConnectionTimeout(noAnswerTimeout), source)
}

// punchPort returns the port from which to dial a TCP address, or 0 for any.
func (s *sharedHost) punchPort(remote ma.Multiaddr) int {
	if !s.plan.mayBeBehindNAT() {
		return 0
	}
	return portFacing(remote, s.host.Network().ListenAddresses())
}

// portFacing returns the listening port from which to dial remote, or 0 for any. It picks the same port for
// all TCP addresses of one IP version, because a hole punch must leave from the port that the relay has seen.
func portFacing(remote ma.Multiaddr, listening []ma.Multiaddr) (port int) {
	if tcpPort(remote) == 0 || isLoopback(remote) {
		return 0
	}
	for _, a := range listening {
		if leavesMachine(a) && a[0].Code() == remote[0].Code() {
			port = max(port, tcpPort(a))
		}
	}
	return port
}

// tcpPort returns 0 unless a is a host and a TCP port.
func tcpPort(a ma.Multiaddr) int {
	if len(a) != 2 || a[1].Code() != ma.P_TCP {
		return 0
	}
	port, _ := strconv.Atoi(a[1].Value())
	return port
}

// A portDialer dials from a given local port. It retries from another port only if the local port may have caused
// the failure. libp2p's dialer also retries after a refused connection. That retry comes from a random port. If
// it reached a relay that had just started, the relay would report the random port as our address, and hole
// punches to that address would fail.
type portDialer struct{ port int }

func (d portDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	if d.port != 0 {
		fromPort := net.Dialer{LocalAddr: &net.TCPAddr{Port: d.port}, Control: reuseport.Control}
		conn, err := fromPort.DialContext(ctx, network, address)
		if err == nil || ctx.Err() != nil || failedRemotely(err) {
			return conn, err
		}
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

var remoteFailures = []syscall.Errno{
	syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.EHOSTUNREACH, syscall.ENETUNREACH,
	10061, 10054, 10065, 10051, // the same four errors on Windows
}

func failedRemotely(err error) bool {
	failure, _ := errors.AsType[net.Error](err)
	errno, _ := errors.AsType[syscall.Errno](err)
	return failure != nil && failure.Timeout() || slices.Contains(remoteFailures, errno)
}

// mappedFrom returns the public address that our NAT gives to the local TCP port "port". It is based on one
// connection, whose address is "local" on this machine and "observed" at the peer. If that connection left from
// the same port, the result is observed. Otherwise we take the IP address of observed, and guess that the NAT
// keeps the port's number, as many NATs do.
func mappedFrom(port int, local, observed ma.Multiaddr) ma.Multiaddr {
	if port == 0 || tcpPort(local) == port {
		return observed
	}
	return observed[:1].Encapsulate(ma.StringCast("/tcp/" + strconv.Itoa(port)))
}
