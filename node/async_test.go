package node_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/protocol"
)

func publishAsync(t *testing.T, n *node.Node, payload []byte) node.Receipt {
	t.Helper()
	receipt, err := n.PublishAsync(t.Context(), payload)
	noError(t, err)
	return receipt
}

func TestAsyncMessagesKeepTheOrderOfTheCalls(t *testing.T) {
	t.Parallel()
	g, rng := nodetest.New(t, 4), rand.New(rand.NewPCG(1, 2))
	n := g.Node(0)
	noError(t, n.Flush(t.Context()))
	var want []string
	var buffer []byte
	receipts := map[uint64]node.Receipt{}
	for seq := uint64(1); seq <= 5000; seq++ {
		text := fmt.Sprint(seq, strings.Repeat(".", rng.IntN(300)))
		switch {
		case seq == 2500:
			text = strings.Repeat("!", node.MaxMessageSize)
		case seq%7 == 0:
			text = ""
		}
		if want = append(want, text); seq%999 != 0 {
			buffer = append(buffer[:0], text...)
			receipts[seq] = publishAsync(t, n, buffer)
		} else if got := send(t, n, text); got != seq {
			t.Fatalf("Publish got seq %d as call %d", got, seq)
		}
	}
	noError(t, n.Flush(t.Context()))
	if published := n.Status().Published; published != uint64(len(want)) {
		t.Errorf("%d of %d are on disk after Flush", published, len(want))
	}
	for seq, receipt := range receipts {
		if got, err := receipt.Wait(t.Context()); got != seq || err != nil {
			t.Fatalf("the receipt of call %d gives %d, %v", seq, got, err)
		}
	}
	if !slices.Equal(textsOf(g.Await(3, len(want))), want) {
		t.Error("another member delivered other messages")
	}
	if _, err := n.PublishAsync(t.Context(), make([]byte, node.MaxMessageSize+1)); !errors.Is(err, node.ErrTooLarge) {
		t.Errorf("got %v", err)
	}
	if _, err := (node.Receipt{}).Wait(t.Context()); err == nil {
		t.Error("a receipt for nothing has a seq")
	}
}

func TestMoreEmptyMessagesThanABatchHolds(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	const count = 5 * node.MaxBatchMessages
	for range count {
		publishAsync(t, g.Node(0), nil)
	}
	noError(t, g.Node(0).AwaitDelivery(t.Context(), count))
	requireNoFaults(t, g.Node(0))
}

func TestAsyncIsBoundedAndCloseTellsWhatWasLost(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := nodetest.New(t, 4)
		n := g.Node(0)
		noError(t, n.AwaitDelivery(t.Context(), send(t, n, "started")))
		g.Stop(2)
		g.Stop(3)
		var kept node.Receipt
		for range protocol.Window {
			kept = publishAsync(t, n, nil)
			noError(t, n.Flush(t.Context()))
		}

		const size, room = 1 << 20, 4
		var lost node.Receipt
		for range room {
			lost = publishAsync(t, n, make([]byte, size))
		}
		brief, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		if _, err := n.PublishAsync(brief, nil); !errors.Is(err, context.DeadlineExceeded) || n.Waiting() != room {
			t.Errorf("a full node gave %v, and holds %d", err, n.Waiting())
		}
		if err := n.Flush(brief); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Flush gave %v", err)
		}

		g.Stop(0)
		seq, err := kept.Wait(brief)
		if seq != protocol.Window+1 || err != nil {
			t.Errorf("the last that was accepted gives %d, %v", seq, err)
		}
		_, waited := lost.Wait(t.Context())
		_, later := n.PublishAsync(t.Context(), nil)
		for _, err := range []error{waited, later, n.Flush(t.Context())} {
			if !errors.Is(err, node.ErrClosed) {
				t.Errorf("got %v", err)
			}
		}
		if published := g.Start(0).Status().Published; published != seq {
			t.Errorf("%d are on disk, and receipts told of %d", published, seq)
		}
	})
}

func TestClosedNodeIsHandedNothing(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	n := g.Node(0)
	g.Stop(0)
	if _, err := n.PublishAsync(t.Context(), []byte("too late")); !errors.Is(err, node.ErrClosed) || n.Waiting() > 0 {
		t.Errorf("got %v, and %d wait", err, n.Waiting())
	}
}

func TestFlushReportsAWriteThatFailedBeforeTheLastMessage(t *testing.T) {
	t.Parallel()
	var failing atomic.Bool
	syncing, fail := make(chan struct{}), make(chan struct{})
	n := openHome(t, soloHome(t), node.WithStoreFS(errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind != errorfs.OpFileSyncData || !failing.Swap(false) {
			return nil
		}
		close(syncing)
		<-fail
		return syscall.EIO
	}))))
	waitFor(t, "it has started", func() bool { return n.Status().Ready })
	failing.Store(true)
	first := publishAsync(t, n, nil)
	<-syncing
	second := publishAsync(t, n, nil)
	close(fail)
	if _, err := first.Wait(t.Context()); !errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("the first gave %v", err)
	}
	if _, err := second.Wait(t.Context()); !errors.Is(err, syscall.EIO) || errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("the second gave %v", err)
	}
	if err := n.Flush(t.Context()); !errors.Is(err, node.ErrUnknownOutcome) {
		t.Errorf("Flush gave %v", err)
	}
}
