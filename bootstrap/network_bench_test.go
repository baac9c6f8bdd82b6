package bootstrap

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"
)

func BenchmarkStream(b *testing.B) {
	const size = 64 << 20
	for name, listen := range map[string]string{"tcp": anyTCP, "quic": anyQUIC} {
		b.Run(name, func(b *testing.B) {
			g := newTestGroup(b, 4)
			to := g.start(b, 0, Config{Listen: castAddrs(listen)})
			from := g.start(b, 1, Config{Peers: to.Addrs()})
			mustConnect(b, from, 0)
			b.SetBytes(size)
			for b.Loop() {
				transfer(b, from, to, size)
			}
		})
	}
}

// BenchmarkMesh times a group from nothing to a full mesh, when all know one member only.
func BenchmarkMesh(b *testing.B) {
	for _, size := range []int{4, 16, 32, 128} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			for range b.N {
				formMesh(b, newTestGroup(b, size))
			}
		})
	}
}

func formMesh(b *testing.B, g testGroup) {
	nets := []*Network{g.start(b, 0, Config{})}
	for member := 1; member < g.Size(); member++ {
		nets = append(nets, g.start(b, member, Config{Peers: nets[0].Addrs()}))
	}
	var dials sync.WaitGroup
	for _, n := range nets {
		for member := range nets {
			dials.Go(func() {
				for n.Connect(b.Context(), member) != nil {
					time.Sleep(time.Second/2 + rand.N(time.Second))
				}
			})
		}
	}
	dials.Wait()
	b.StopTimer()
	defer b.StartTimer()
	conns := 0
	for _, n := range nets {
		conns += len(n.Host().Network().Conns())
	}
	b.ReportMetric(float64(conns)/float64(g.Size()*(g.Size()-1)), "conns/pair")
	for _, n := range nets {
		n.Close()
	}
}
