// Package testhost gives a test its libp2p hosts. They are on loopback, unless the test runs
// under [Simulate]. So one fixture serves both a test of real sockets and a test of timeouts.
package testhost

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/lab/simnet"
)

var machines sync.Map // the *simnet.Machine of each simulated test, by its *testing.T

// machineOf returns the test's simulated machine, or nil if the test is not simulated. It looks up only a
// *testing.T, because other kinds of TB may not be usable as a map key.
func machineOf(tb testing.TB) *simnet.Machine {
	t, _ := tb.(*testing.T)
	found, _ := machines.Load(t)
	m, _ := found.(*simnet.Machine)
	return m
}

// Simulate runs a test in parallel with others, in virtual time, on a network in memory. Waiting
// costs nothing there, and a goroutine that outlasts the test fails it. A test that makes a store
// fail cannot be simulated, because a failed store leaves goroutines behind.
func Simulate(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		machines.Store(t, new(simnet.Network).Add())
		t.Cleanup(func() {
			machines.Delete(t)
			time.Sleep(time.Minute) // some of libp2p's goroutines end only at their next timer
		})
		test(t)
	})
}

// Parallel calls [testing.T.Parallel], unless tb is a benchmark or a simulated test. It is for fixtures that
// all three use.
func Parallel(tb testing.TB) {
	if t, isTest := tb.(*testing.T); isTest && machineOf(tb) == nil {
		t.Parallel()
	}
}

// Addr returns a TCP address, with any free port, for the test's hosts to listen on.
func Addr(tb testing.TB) multiaddr.Multiaddr {
	if m := machineOf(tb); m != nil {
		return m.TCP()[:1].Encapsulate(multiaddr.StringCast("/tcp/0"))
	}
	return multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")
}

// Transport returns the option with which a host can dial the test's other hosts.
func Transport(tb testing.TB) libp2p.Option {
	if m := machineOf(tb); m != nil {
		return m.Transports()
	}
	return libp2p.ChainOptions(libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()), libp2p.DisableMetrics())
}

// New returns a host that listens on [Addr], and is closed when the test ends. It has libp2p's
// defaults, but for opts. With [libp2p.NoListenAddrs] among those, nobody can dial it.
func New(tb testing.TB, opts ...libp2p.Option) host.Host {
	tb.Helper()
	h, err := libp2p.New(Transport(tb), libp2p.ListenAddrs(Addr(tb)), libp2p.ChainOptions(opts...))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = h.Close() })
	return h
}
