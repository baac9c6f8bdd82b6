package stall

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"go.uber.org/goleak"
)

const timeout = 20 * time.Millisecond

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A jam is a yamux multiplexer whose link the test can block, as a full queue would.
type jam struct {
	hold sync.RWMutex
}

func (j *jam) NewConn(c net.Conn, server bool, scope network.PeerScope) (network.MuxedConn, error) {
	return yamux.DefaultTransport.NewConn(jammed{c, j}, server, scope)
}

type jammed struct {
	net.Conn
	*jam
}

func (c jammed) Write(p []byte) (int, error) {
	c.hold.RLock()
	defer c.hold.RUnlock()
	return c.Conn.Write(p)
}

// watched returns a timer on a new connection, that connection's link, and the channel on which the timer
// reports a stall.
func watched(t *testing.T) (*Timer, *jam, <-chan error) {
	t.Parallel()
	link := new(jam)
	var hosts [2]host.Host
	for i := range hosts {
		h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
			libp2p.Muxer(yamux.ID, link), libp2p.DisableMetrics())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = h.Close() })
		hosts[i] = h
	}
	if err := hosts[0].Connect(t.Context(), *host.InfoFromHost(hosts[1])); err != nil {
		t.Fatal(err)
	}
	stalled := make(chan error, 1)
	timer, _ := NewTimers(hosts[0].Network().Conns()[0], timeout, func(err error) { stalled <- err })
	t.Cleanup(timer.Stop)
	return timer, link, stalled
}

// staysQuiet fails the test if a stall is reported. On a busy machine it may miss a bug, but it never fails
// for a correct timer.
func staysQuiet(t *testing.T, stalled <-chan error) {
	t.Helper()
	select {
	case err := <-stalled:
		t.Fatal(err)
	case <-time.After(10 * timeout):
	}
}

func TestAWaitInTheLinksQueueIsNoStallUntilProbesOvertakeIt(t *testing.T) {
	timer, link, stalled := watched(t)
	func() {
		link.hold.Lock()
		defer link.hold.Unlock()
		timer.Start()
		staysQuiet(t, stalled)
	}()
	if err := <-stalled; !errors.Is(err, ErrStalled) {
		t.Error(err)
	}
}

func TestAnExcusedWaitIsNoStallUntilTheExcuseEnds(t *testing.T) {
	timer, _, stalled := watched(t)
	var over atomic.Bool
	timer.Excused = func() bool { return !over.Load() }
	timer.Start()
	staysQuiet(t, stalled)
	over.Store(true)
	if err := <-stalled; !errors.Is(err, ErrStalled) {
		t.Error(err)
	}
}

func TestAnOperationThatReturnsDuringTheProbingIsNoStall(t *testing.T) {
	timer, link, stalled := watched(t)
	probing := make(chan struct{}, 1)
	timer.Excused = func() bool {
		select {
		case probing <- struct{}{}:
		default:
		}
		return false
	}
	link.hold.Lock()
	timer.Start()
	<-probing
	timer.Stop()
	link.hold.Unlock()
	staysQuiet(t, stalled)
}
