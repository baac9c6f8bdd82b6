package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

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

func TestReadersHaveTheirOwnBytesAndEndWithTheNode(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	send(t, g.Node(0), "a")
	clear(g.Await(0, 1)[0].Data)
	var got []string
	for m, err := range g.Node(0).Messages(t.Context(), 0) {
		got = append(got, fmt.Sprintf("%s %t", m.Data, errors.Is(err, node.ErrClosed)))
		g.Stop(0)
	}
	if !slices.Equal(got, []string{"a false", " true"}) {
		t.Errorf("the second reader got %q", got)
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
