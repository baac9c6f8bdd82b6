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

// tcpTransport dials from the listening port only where a NAT may be in the way. Hole
// punching needs that, but it lets a second process bind the port unnoticed, and lets
// two crossing dials merge into one socket on which both handshakes fail.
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

// portFacing picks the same port for every TCP address of one version of IP, as the port
// that a relay sees must be the one that a punch leaves from.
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

// A portDialer falls back on another port only if its own may be to blame. libp2p's does so
// after a refusal too, and so reaches a relay that has just started from a port that no
// punch will use.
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
	10061, 10054, 10065, 10051, // the same on Windows
}

func failedRemotely(err error) bool {
	failure, _ := errors.AsType[net.Error](err)
	errno, _ := errors.AsType[syscall.Errno](err)
	return failure != nil && failure.Timeout() || slices.Contains(remoteFailures, errno)
}

// mappedFrom returns where a NAT shows our port, given that it shows local as observed.
// If local is another port, the best guess is that it keeps the number, as many do.
func mappedFrom(port int, local, observed ma.Multiaddr) ma.Multiaddr {
	if port == 0 || tcpPort(local) == port {
		return observed
	}
	return observed[:1].Encapsulate(ma.StringCast("/tcp/" + strconv.Itoa(port)))
}
