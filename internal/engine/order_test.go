package engine_test

import (
	"fmt"
	"slices"
	"strings"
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

const delay = 50 * time.Millisecond

// farApart runs a test in virtual time, on an ordered group of four whose links all have that delay. Computing and
// syncing take no virtual time, so the time to delivery counts only the network's delays and the waits for a peer.
func farApart(t *testing.T, test func(*testgroup.Group, *simnet.Network, []*simnet.Machine)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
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
		test(g, &network, machines)
		machines[3].SetState(simnet.Up)
		requireOneOrder(g)
	})
}

// delaysOfADelivery returns how many network delays member 0 takes to deliver a message of its own.
func delaysOfADelivery(g *testgroup.Group) float64 {
	began := time.Now()
	g.Deliver(0, "hello")
	return float64(time.Since(began)) / float64(delay)
}

func TestAnOrderedDeliveryTakesEightDelaysOrThirteen(t *testing.T) {
	farApart(t, func(g *testgroup.Group, _ *simnet.Network, machines []*simnet.Machine) {
		expect := func(delays float64) {
			for range 10 {
				if took := delaysOfADelivery(g); took < delays || took > delays+0.2 {
					g.Errorf("a delivery took %.2f delays, want %v", took, delays)
				}
			}
		}
		expect(8)
		machines[3].SetState(simnet.Frozen)
		expect(13)
	})
}

// Member 3 has been sending much, which normally earns it seconds of patience. Its last batch reaches only members 0
// and 1, so no block can end until member 2 has fetched that batch.
func TestASenderThatFreezesHalfwayHoldsUpTheBlocksOnlyBriefly(t *testing.T) {
	farApart(t, func(g *testgroup.Group, network *simnet.Network, machines []*simnet.Machine) {
		for range 5 {
			g.Deliver(3, strings.Repeat("x", 100<<10))
		}
		network.SetLink(machines[3], machines[2], simnet.Link{Delay: 10 * time.Second})
		g.Send(3, "halfway")
		time.Sleep(delay * 3 / 2)
		machines[3].SetState(simnet.Frozen)
		time.Sleep(2 * delay)
		if took := delaysOfADelivery(g); took > 13+14 { // the wait for member 3 may add seven round trips
			g.Errorf("a delivery took %.2f delays", took)
		}
		network.SetLink(machines[3], machines[2], simnet.Link{Delay: delay})
	})
}
