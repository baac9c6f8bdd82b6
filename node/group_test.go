package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestWithoutAQuorumMessagesWait(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := nodetest.New(t, 4)
		n := g.Node(0)
		g.Stop(3)
		want := []string{"one is down"}
		send(t, n, want[0])
		g.Await(0, 1)
		g.Await(1, 1)

		g.Stop(2)
		want = append(want, fill(t, n)...)

		// This call waits too, and can still be taken back.
		ctx, cancel := context.WithCancel(t.Context())
		result := make(chan error)
		go func() {
			_, err := n.Publish(ctx, []byte("withdrawn"))
			result <- err
		}()
		waitFor(t, "the call waits", func() bool { return n.Waiting() == 1 })
		waitFor(t, "the node knows", func() bool { return !n.Status().Ready })
		cancel()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		status := n.Status()
		if status.Delivered != 1 || status.Pending != uint64(len(want)-1) {
			t.Errorf("delivered %d, pending %d", status.Delivered, status.Pending)
		}
		for _, m := range status.Members {
			if down := m.Name == "node3" || m.Name == "node4"; m.Online == down || (m.Problem != "") != down {
				t.Errorf("%s: online %v, problem %q", m.Name, m.Online, m.Problem)
			}
		}

		g.Start(3)
		want = append(want, "one is back")
		send(t, n, "one is back")
		for _, i := range []int{0, 1, 3} {
			if got := textsOf(g.Await(i, len(want))); !slices.Equal(got, want) {
				t.Errorf("member %d delivered %q", i, got)
			}
		}
	})
}

func TestLimits(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 4)
	n, largest := g.Node(0), make([]byte, node.MaxMessageSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(largest)
	for limit, payloads := range map[string][][]byte{
		"a message of 4194305 bytes is over the limit of 4 MiB": {append(slices.Clip(largest), 0)},
		"together are over the limit of 4 MiB":                  {largest, {0}},
		"over the limit of 65536":                               make([][]byte, node.MaxBatchMessages+1),
	} {
		if _, err := n.PublishBatch(t.Context(), payloads); !errors.Is(err, node.ErrTooLarge) || !strings.Contains(err.Error(), limit) {
			t.Errorf("got %v, want %q", err, limit)
		}
	}
	if _, err := n.PublishBatch(t.Context(), nil); err == nil {
		t.Error("accepted an empty batch")
	}

	var want [][]byte
	fullest := slices.Collect(slices.Chunk(largest, node.MaxBatchSize/node.MaxBatchMessages))
	for _, payloads := range [][][]byte{{{}}, {largest}, fullest} {
		if first, err := n.PublishBatch(t.Context(), payloads); err != nil || first != uint64(len(want)+1) {
			t.Fatalf("got seq %d: %v", first, err)
		}
		want = append(want, payloads...)
	}
	for i, m := range g.Await(3, len(want)) {
		if !bytes.Equal(m.Data, want[i]) {
			t.Fatalf("message %d changed", i+1)
		}
	}
}

func TestReaders(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	n := g.Node(0)
	if _, err := n.PublishBatch(t.Context(), bytes.Fields([]byte("a b c"))); err != nil {
		t.Fatal(err)
	}
	for _, m := range g.Await(0, 3) {
		clear(m.Data) // must not reach any other reader
	}
	live, ahead := n.Messages(t.Context(), node.Live), n.Messages(t.Context(), 5)
	send(t, n, "d")
	send(t, n, "e")
	for want, messages := range map[string]func(func(node.Message, error) bool){
		"abcde": n.Messages(t.Context(), 0), "bcde": n.Messages(t.Context(), 2), "de": live, "e": ahead,
	} {
		got := ""
		for m, err := range messages {
			if got += string(m.Data); err != nil || m.Index == 5 {
				break
			}
		}
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var cancelled, closed error
	for _, cancelled = range n.Messages(ctx, 0) {
		cancel()
	}
	for _, closed = range n.Messages(t.Context(), 0) {
		g.Stop(0)
	}
	if !errors.Is(cancelled, context.Canceled) || !errors.Is(closed, node.ErrClosed) {
		t.Errorf("readers ended with %v and %v", cancelled, closed)
	}
}

func TestClosedNodeAcceptsNothing(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	n := g.Node(0)
	var accepted uint64
	stopped := make(chan error)
	go func() {
		for {
			seq, err := n.Publish(t.Context(), nil)
			if err != nil {
				stopped <- err
				return
			}
			accepted = seq
		}
	}()
	g.Await(0, 20)
	g.Stop(0)
	if err := <-stopped; !errors.Is(err, node.ErrClosed) || n.Close() != nil || n.Status().Ready {
		t.Errorf("got %v", err)
	}
	if seq := send(t, g.Start(0), ""); seq != accepted+1 {
		t.Errorf("%d were accepted, and the next is %d", accepted, seq)
	}
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	registry := prometheus.NewPedanticRegistry()
	g := nodetest.New(t, 2, node.WithMetrics(registry))
	send(t, g.Node(0), "counted")
	sum := func(name string) (total float64) {
		families, err := registry.Gather()
		noError(t, err)
		for _, family := range families {
			for _, m := range family.GetMetric() {
				if family.GetName() == name {
					total += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
				}
			}
		}
		return total
	}
	for name, want := range map[string]float64{
		"bcrb_delivered_messages_total": 2, "bcrb_published_messages_total": 1, "bcrb_phase_seconds": 4, "bcrb_member_online": 4,
	} {
		waitFor(t, fmt.Sprint(name, " adds up to ", want), func() bool { return sum(name) == want })
	}
	g.Stop(1)
	if got := sum("bcrb_delivered_messages_total"); got != 1 {
		t.Errorf("a closed node is still counted: %v", got)
	}
}
