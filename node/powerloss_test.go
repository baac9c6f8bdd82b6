package node_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/node"
)

var (
	powerCuts = flag.Int("cuts", 24, "how many times TestPowerLoss cuts the power")
	powerSeed = flag.Uint64("cutseed", 1, "seeds the choices of TestPowerLoss")
)

// cutsPerGroup keeps a group's history short, as each cut copies whole disks.
const cutsPerGroup = 25

func TestPowerLoss(t *testing.T) {
	groups := max(2, (*powerCuts+cutsPerGroup-1)/cutsPerGroup)
	for i := range groups {
		retain := int64(i%2) * node.MinRetain
		t.Run(fmt.Sprintf("group %d, retain %d", i, retain), func(t *testing.T) {
			t.Parallel()
			g := newGrid(t, 4, retain, rand.New(rand.NewPCG(*powerSeed, uint64(i))))
			for range (*powerCuts + i) / groups {
				g.cut()
			}
			g.audit()
		})
	}
}

// A grid is a group under load whose members' stores can lose power.
type grid struct {
	*localgroup.Group
	t        *testing.T
	rng      *rand.Rand
	retain   int64
	ledger   *audit.Ledger
	machines []*machine
	cutCount int // machines, over all cuts
}

// A machine is one member from power on to power off.
type machine struct {
	disk           *storetest.Disk
	node           *node.Node
	stopPublishing func()
	reading        sync.WaitGroup
	off            atomic.Bool
}

func newGrid(t *testing.T, size int, retain int64, rng *rand.Rand) *grid {
	local, err := localgroup.New(t.TempDir(), size)
	if err != nil {
		t.Fatal(err)
	}
	g := &grid{Group: local, t: t, rng: rng, retain: retain, ledger: audit.New(size), machines: make([]*machine, size)}
	t.Cleanup(func() {
		for i := range g.machines {
			g.halt(i)
		}
	})
	for i := range size {
		g.boot(i, storetest.NewDisk(t, local.Home(i)))
	}
	return g
}

func (g *grid) boot(i int, disk *storetest.Disk) {
	n, err := g.Start(g.t.Context(), i, node.WithStoreFS(disk), node.WithRetain(g.retain))
	if err != nil {
		g.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var publishing sync.WaitGroup
	m := &machine{disk: disk, node: n, stopPublishing: func() { cancel(); publishing.Wait() }}
	g.machines[i] = m
	rng := rand.New(rand.NewPCG(g.rng.Uint64(), 0))
	m.reading.Go(func() { g.read(i, n) })
	publishing.Go(func() { g.publish(ctx, i, m, rng) })
}

func (g *grid) halt(i int) {
	if m := g.machines[i]; m != nil {
		// A failed store would stay in memory. So its writes may finish, once nobody
		// can hear of them.
		m.node.Isolate()
		m.reading.Wait()
		m.off.Store(true)
		m.disk.Abandon(nil)
		if err := g.Stop(i); err != nil {
			g.t.Error(err)
		}
		m.stopPublishing()
		requireNoBlame(g.t, m.node)
		g.machines[i] = nil
	}
}

// publish has a few batches under way at a time, so that a backlog cannot build up.
func (g *grid) publish(ctx context.Context, i int, m *machine, rng *rand.Rand) {
	for n := m.node; ; {
		count, size := 1+rng.IntN(4), rng.IntN(4<<10)
		if rng.IntN(6) == 0 {
			count, size = 1, 33<<10+rng.IntN(64<<10) // for a segment file
		}
		attempt, payloads := g.ledger.Attempt(i, count, size)
		first, err := n.PublishBatch(ctx, payloads)
		if err != nil && !errors.Is(err, node.ErrUnknownOutcome) {
			attempt.Refused()
		}
		if err != nil || m.off.Load() {
			return
		}
		if attempt.Accepted(first); rng.IntN(2) == 0 && n.AwaitDelivery(ctx, first) != nil {
			return
		}
	}
}

// read goes over all that the node has kept, which shows whether any of it has moved,
// and then follows until the node stops.
func (g *grid) read(i int, n *node.Node) {
	for ended := node.ErrPruned; errors.Is(ended, node.ErrPruned); {
		status := n.Status()
		g.ledger.Holds(i, status.Oldest, status.Delivered)
		for m, err := range n.Messages(context.Background(), status.Oldest) {
			if ended = err; err == nil {
				sender := int(m.Name[len("node")] - '1')
				g.ledger.Show(i, audit.Message{Index: m.Index, Sender: sender, Seq: m.Seq, Data: m.Data})
			}
		}
	}
}

// cut takes the power from one, several or all members, at a random write of the first.
func (g *grid) cut() {
	size := len(g.machines)
	victims := g.rng.Perm(size)[:[]int{1, 2 + g.rng.IntN(size-2), size}[g.rng.IntN(3)]]
	var disks []*storetest.Disk
	for _, i := range victims {
		disks = append(disks, g.machines[i].disk)
	}
	g.await(disks[0].CutAt(1+g.rng.IntN(120), disks[1:]...))
	// The nodes run on meanwhile, but each write hangs. Whatever they still send, show
	// or confirm must therefore be on the disks as they are now.
	time.Sleep(time.Duration(g.rng.IntN(10)) * time.Millisecond)
	for j := range disks {
		disks[j] = disks[j].Reboot(vfs.CrashCloneCfg{UnsyncedDataPercent: []int{0, 0, 30, 70, 100}[g.rng.IntN(5)], RNG: g.rng})
	}
	g.requireRunning()
	for _, i := range victims {
		g.halt(i)
	}
	for j, i := range victims {
		g.boot(i, disks[j])
	}
	g.cutCount += len(victims)
}

func (g *grid) await(cut <-chan struct{}) {
	for stuck := time.After(5 * time.Minute); ; g.requireRunning() {
		select {
		case <-cut:
			return
		case <-stuck:
			g.t.Fatalf("the group is stuck: %s", g.describe())
		case <-time.After(100 * time.Millisecond):
		}
	}
}

func (g *grid) requireRunning() {
	noError(g.t, g.ledger.Err())
	for i, m := range g.machines {
		if err := m.node.Err(); err != nil {
			g.t.Fatalf("%s: %v", g.Name(i), err)
		}
	}
}

func (g *grid) describe() (text string) {
	for _, m := range g.machines {
		text += fmt.Sprintf("\n%v %+v", m.node.Err(), m.node.Status())
	}
	return text
}

func (g *grid) audit() {
	var total uint64
	for _, m := range g.machines {
		m.stopPublishing()
		total += m.node.Status().Published
	}
	for i := range g.machines {
		waitFor(g.t, "all is delivered", func() bool {
			g.requireRunning()
			return g.ledger.Next(i) > total
		})
	}
	pruned := slices.ContainsFunc(g.machines, func(m *machine) bool { return m.node.Status().Oldest > 1 })
	totals, err := g.ledger.Check()
	if err != nil || totals.Accepted == 0 {
		g.t.Fatalf("%v: %v", totals, err)
	}
	g.t.Logf("%d machines lost power; %v; pruned: %v", g.cutCount, totals, pruned)
}
