package node_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

// A watchedDisk counts writes, and can hold up syncs.
type watchedDisk struct {
	writes, stalled atomic.Int64
	stalling        atomic.Bool
	resumed         chan struct{}
	resume          func()
}

// watchDisk restarts member 0 on a watchedDisk.
func watchDisk(t *testing.T, g *nodetest.Group) (*node.Node, *watchedDisk) {
	d := &watchedDisk{resumed: make(chan struct{})}
	d.resume = sync.OnceFunc(func() { close(d.resumed) })
	t.Cleanup(d.resume)
	g.Stop(0)
	return g.Start(0, node.WithStoreFS(errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			d.writes.Add(1)
		}
		if (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) && d.stalling.Load() {
			d.stalled.Add(1)
			<-d.resumed
		}
		return nil
	})))), d
}

// In a group of one, a single write holds all four frames of a batch. While the sync of that write hangs, no
// frame may be offered and no message delivered.
func TestNothingLeavesBeforeItsWrite(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"in Pebble": 10, "in a segment": 100 << 10} {
		t.Run(name, func(t *testing.T) {
			g := nodetest.New(t, 1)
			n, disk := watchDisk(t, g)
			disk.stalling.Store(true)
			ctx, cancel := context.WithCancel(t.Context())
			confirmed := make(chan error, 1)
			go func() {
				_, err := n.Publish(ctx, make([]byte, size))
				confirmed <- err
			}()
			waitFor(t, "the sync hangs", func() bool { return disk.stalled.Load() > 0 })
			cancel() // the write has begun, so this must not cancel the call

			time.Sleep(100 * time.Millisecond) // leaves time for a bug to show
			if n.Offered() > 0 || n.Delivered() > 0 || len(confirmed) > 0 {
				t.Errorf("%d frames offered, %d messages shown, %d confirmed", n.Offered(), n.Delivered(), len(confirmed))
			}

			disk.resume()
			if err := <-confirmed; err != nil || n.Offered() != 4 {
				t.Errorf("afterwards, %d frames offered: %v", n.Offered(), err)
			}
			g.Await(0, 1)
		})
	}
}

func TestAQueuedCallWaitsForItsWrite(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := nodetest.New(t, 2)
		n, disk := watchDisk(t, g)
		noError(t, n.AwaitDelivery(t.Context(), send(t, n, "heard")))
		g.Stop(1)
		fillQueue(t, n)
		disk.stalling.Store(true)
		answered := make(chan error, 1)
		go func() {
			_, err := n.Publish(t.Context(), nil)
			answered <- err
		}()
		synctest.Wait()
		if len(answered) > 0 || disk.stalled.Load() == 0 {
			t.Errorf("the call is answered before the sync, or there is no sync: %d syncs hang", disk.stalled.Load())
		}
		disk.resume()
		noError(t, <-answered)
	})
}

// Readers see a delivery before it is synced. The power is cut in between, and the node hangs on for long
// enough that its peers would trim their logs if it had reported the shares as stored.
func TestAShownMessageKeepsItsIndexThroughAPowerCut(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.Deal(t, 4)
		disk := storetest.NewDisk(t, g.Home(node4))
		for _, i := range firstThree {
			g.Start(i)
		}
		g.Start(node4, node.WithStoreFS(disk))
		undone := 0
		for round := 1; round <= 5; round++ {
			g.AwaitLinks()
			for _, i := range firstThree { // concurrent, so node4 could give them other indexes
				_, err := g.Node(i).PublishAsync(t.Context(), fmt.Append(nil, round, i))
				noError(t, err)
			}
			shown := textsOf(g.Await(node4, 3*round))
			disk.CutAt(1)
			time.Sleep(10 * time.Second)
			rebooted := disk.Reboot(vfs.CrashCloneCfg{})
			go g.Node(node4).Close() // which cuts its links, and then waits for the write that hangs
			synctest.Wait()
			disk.Abandon(nil)
			g.Stop(node4)
			disk = rebooted
			if g.Start(node4, node.WithStoreFS(disk)).Delivered() < uint64(len(shown)) {
				undone++
			}
			if again := textsOf(g.Await(node4, len(shown))); !slices.Equal(again, shown) {
				t.Fatalf("it showed %q, and after the power cut %q", shown, again)
			}
		}
		if undone == 0 {
			t.Error("no power cut took a delivery back, so the test has shown nothing")
		}
	})
}

func TestIdleGroupWritesNothing(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := nodetest.New(t, 4)
		n, disk := watchDisk(t, g)
		send(t, n, "the last word")
		g.Await(0, 1)
		waitFor(t, "the log is trimmed", func() bool { return n.LogKept() == 0 })
		// A minute is longer than the heartbeat and than every timer of the engine. A node that wrote on any
		// of those timers would never pass a whole minute without a write.
		waitFor(t, "a minute passes without a write", func() bool {
			before := disk.writes.Load()
			time.Sleep(time.Minute)
			return disk.writes.Load() == before
		})
		if disk.writes.Load() == 0 || !n.Status().Ready {
			t.Error("the disk was not watched, or the group fell apart")
		}
	})
}
