package bootstrap

import (
	"errors"
	"fmt"
	"net"
	"syscall"
	"testing"

	"github.com/libp2p/go-reuseport"
	ma "github.com/multiformats/go-multiaddr"
)

func sharedPort(t *testing.T) int {
	t.Helper()
	l := must(reuseport.Listen("tcp4", "127.0.0.1:0"))
	t.Cleanup(func() { l.Close() })
	return l.Addr().(*net.TCPAddr).Port
}

// refusingPort returns a port that refuses connections. It is the local port of an open connection, so no
// other test can start to listen on it.
func refusingPort(t *testing.T) int {
	t.Helper()
	conn := must(net.Dial("tcp4", fmt.Sprint("127.0.0.1:", sharedPort(t))))
	t.Cleanup(func() { conn.Close() })
	return conn.LocalAddr().(*net.TCPAddr).Port
}

func TestRefusedDialIsNotRepeatedFromAnotherPort(t *testing.T) {
	d := portDialer{sharedPort(t)}
	_, err := d.DialContext(t.Context(), "tcp4", fmt.Sprint("127.0.0.1:", refusingPort(t)))
	failure, ok := errors.AsType[*net.OpError](err)
	if !ok || !errors.Is(err, syscall.ECONNREFUSED) {
		t.Fatalf("got %v, want a refusal", err)
	}
	if source, _ := failure.Source.(*net.TCPAddr); source == nil || source.Port != d.port {
		t.Errorf("the last attempt left from %v, want port %d", failure.Source, d.port)
	}
}

func TestDialLeavesFromItsPortUnlessThatIsTaken(t *testing.T) {
	d := portDialer{sharedPort(t)}
	remote := must(net.Listen("tcp4", "127.0.0.1:0"))
	defer remote.Close()
	for _, taken := range []bool{false, true} {
		conn, err := d.DialContext(t.Context(), "tcp4", remote.Addr().String())
		if err != nil {
			t.Fatalf("taken %v: %v", taken, err)
		}
		t.Cleanup(func() { conn.Close() })
		if port := conn.LocalAddr().(*net.TCPAddr).Port; (port != d.port) != taken {
			t.Errorf("taken %v: left from port %d, with %d preferred", taken, port, d.port)
		}
	}
}

func TestOnePortFacesEachVersionOfIP(t *testing.T) {
	listening := castAddrs("/p2p-circuit", "/ip4/127.0.0.1/tcp/9", "/ip4/0.0.0.0/udp/8/quic-v1",
		"/ip4/10.0.0.1/tcp/4", "/ip4/10.0.1.1/tcp/5", "/ip6/::/tcp/6")
	for remote, want := range map[string]int{
		"/ip4/192.0.2.1/tcp/1":         5,
		"/ip4/10.0.0.2/tcp/1":          5,
		"/ip6/2001:db8::1/tcp/1":       6,
		"/ip4/127.0.0.1/tcp/1":         0,
		"/ip4/192.0.2.1/udp/1/quic-v1": 0,
	} {
		for i := range listening { // the swarm lists them in any order
			rotated := append(listening[i:len(listening):len(listening)], listening[:i]...)
			if got := portFacing(ma.StringCast(remote), rotated); got != want {
				t.Errorf("%s with %v: got port %d, want %d", remote, rotated, got, want)
			}
		}
	}
}

func TestMappingOfAnotherPortIsNotTakenForOurs(t *testing.T) {
	local, observed := ma.StringCast("/ip4/10.0.0.1/tcp/5"), ma.StringCast("/ip4/192.0.2.2/tcp/50")
	for port, want := range map[int]string{
		0: "/ip4/192.0.2.2/tcp/50",
		5: "/ip4/192.0.2.2/tcp/50",
		6: "/ip4/192.0.2.2/tcp/6",
	} {
		if got := mappedFrom(port, local, observed); got.String() != want {
			t.Errorf("port %d: got %s, want %s", port, got, want)
		}
	}
}
