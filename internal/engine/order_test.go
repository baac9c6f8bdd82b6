package engine_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/simnet"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// publishAtOnce makes each of the members publish count messages, all at the same time.
func publishAtOnce(g *testgroup.Group, count int, members ...int) {
	var senders sync.WaitGroup
	for _, i := range members {
		senders.Go(func() {
			for number := range count {
				if _, err := g.Publish(i, fmt.Sprint(i, "/", number)); err != nil {
					g.Error(err)
					return
				}
			}
		})
	}
	senders.Wait()
}

func requireOneOrder(g *testgroup.Group) {
	g.Helper()
	g.Audit()
	total := int(g.Node(0).Delivered())
	want := g.Await(0, total)
	for _, i := range g.Members() {
		if !slices.EqualFunc(g.Await(i, total), want, func(a, b node.Message) bool { return a.Sender == b.Sender && a.Seq == b.Seq }) {
			g.Errorf("members 0 and %d have different orders", i)
		}
	}
}

func TestFourEnginesDeliverInOneOrder(t *testing.T) {
	t.Parallel()
	g := testgroup.NewOrdered(t, 4)
	publishAtOnce(g, 50, 0, 1, 2, 3)
	g.Stop(3) // most likely in the middle of a block
	publishAtOnce(g, 50, 0, 1, 2)
	g.Restart(1)
	g.Start(3)
	publishAtOnce(g, 50, 0, 1, 2, 3)
	g.Change([]int{0, 1, 2}, nil)
	publishAtOnce(g, 10, 0, 1, 2, 3)
	requireOneOrder(g)
}

// In virtual time, computing and syncing take no time at all. So the time to delivery counts the network's delays,
// and would show any timeout.
func TestAnOrderedDeliveryTakesEightDelaysOrThirteen(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const delay = 50 * time.Millisecond
		t.Cleanup(func() { time.Sleep(time.Minute) }) // some of libp2p's goroutines end only at their next timer
		g := testgroup.DealWithOrder(t, 4, keys.TotalOrder)
		var network simnet.Network
		var machines []*simnet.Machine
		for i := range 4 {
			machines = append(machines, network.Add())
			g.Check(home.WriteConfig(g.Home(i), home.Config{Listen: []multiaddr.Multiaddr{machines[i].TCP()}}))
			for _, other := range machines[:i] {
				network.SetLink(machines[i], other, simnet.Link{Delay: delay})
				network.SetLink(other, machines[i], simnet.Link{Delay: delay})
			}
		}
		g.StartAll()
		time.Sleep(10 * time.Second)
		expect := func(delays float64) {
			t.Helper()
			for range 10 {
				began := time.Now()
				g.Deliver(0, "hello")
				if took := float64(time.Since(began)) / float64(delay); took < delays || took > delays+0.2 {
					t.Errorf("a delivery took %.2f delays, want %v", took, delays)
				}
			}
		}
		expect(8)
		machines[3].SetState(simnet.Frozen)
		expect(13)
		machines[3].SetState(simnet.Up)
		requireOneOrder(g)
	})
}
