package simnet

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

func TestTransferTakesTheTimeOfItsLink(t *testing.T) {
	const size, outage = 1 << 20, 5 * time.Second
	link := Link{Delay: 10 * time.Millisecond, Bandwidth: size, Loss: 0.001}
	troubles := map[string]func(n *Network, a, b *Machine){
		"calm": nil,
		"cut": func(n *Network, a, b *Machine) {
			n.Cut(a, b)
			time.AfterFunc(outage, func() { n.Heal(a, b) })
		},
		"frozen": func(_ *Network, _, b *Machine) {
			b.SetState(Frozen)
			time.AfterFunc(outage, func() { b.SetState(Up) })
		},
	}
	for transport, addr := range map[string]func(*Machine) ma.Multiaddr{"tcp": (*Machine).TCP, "quic": (*Machine).QUIC} {
		for name, trouble := range troubles {
			t.Run(transport+"/"+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					var n Network
					a, b := n.Add(), n.Add()
					n.SetLink(a, b, link)
					t.Cleanup(func() {
						if synctest.Wait(); n.OpenSockets() > 0 {
							t.Errorf("%d sockets are still open", n.OpenSockets())
						}
					})
					stream := openSink(t, newHost(t, a, addr(a)), newHost(t, b, addr(b)))
					least, most, began := time.Second, 2*time.Second, time.Now()
					if trouble != nil {
						trouble(&n, a, b)
						least, most = outage, 2*outage
					}
					_, err := stream.Write(make([]byte, size))
					check(t, err)
					check(t, stream.CloseWrite())
					_, err = io.Copy(io.Discard, stream)
					if took := time.Since(began); err != nil || took < least || took > most {
						t.Errorf("took %v, not from %v to %v: %v", took, least, most, err)
					}
				})
			})
		}
	}
}

// openSink returns a stream whose other end reads everything, and then closes it.
func openSink(t *testing.T, from, to host.Host) network.Stream {
	to.SetStreamHandler("/sink", func(s network.Stream) {
		_, _ = io.Copy(io.Discard, s)
		_ = s.Close()
	})
	check(t, from.Connect(context.Background(), peer.AddrInfo{ID: to.ID(), Addrs: to.Addrs()}))
	stream, err := from.NewStream(context.Background(), to.ID(), "/sink")
	check(t, err)
	return stream
}

func newHost(t *testing.T, m *Machine, addr ma.Multiaddr) host.Host {
	h, err := m.NewHost(libp2p.ListenAddrs(addr))
	check(t, err)
	t.Cleanup(func() { check(t, h.Close()) })
	return h
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
