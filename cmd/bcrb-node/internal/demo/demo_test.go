package demo

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
)

func newGroup(t *testing.T, size int) *localgroup.Group { return testgroup.Deal(t, size).Local }

func TestRun(t *testing.T) {
	for size, want := range map[int][]string{
		1: {"tolerates no fault", "node1  1 2 3\n"},
		2: {"tolerates no fault", "delivery must wait", "node2  1 2 3 4\n"},
		3: {"tolerates no fault", "delivery must wait", "node3  1 2 3 4\n"},
		4: {"takes 3 of them", "node4 stops; the others carry on", "node4  1 2 3 ", " 6 7\n"},
	} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			var out strings.Builder
			if err := Run(t.Context(), newGroup(t, size), &out); err != nil {
				t.Fatalf("%v\n%s", err, &out)
			}
			for _, text := range append(want, "ok      causal order", fmt.Sprintf("node%d: New here", size+1), "hold after the change") {
				if !strings.Contains(out.String(), text) {
					t.Errorf("no %q in:\n%s", text, &out)
				}
			}
		})
	}
}

// The check of causal order is only as good as the causes that the recorder notes. So it must fail for a
// member that shows the real conversation backwards.
func TestRecordedCausesCatchASwap(t *testing.T) {
	g := newGroup(t, 2)
	p := &conversation{group: g, recorder: newRecorder(g), out: t.Output()}
	if err := errors.Join(p.start(t.Context()), p.converse(t.Context()), p.check(t.Context())); err != nil {
		t.Fatal(err)
	}
	sent, backwards := p.recorder.published(), p.recorder.auditor.Join()
	p.recorder.auditor.Show(backwards, audit.Message{Index: 1, Sender: 1, Seq: 1, Data: sent[1].Data})
	p.recorder.auditor.Show(backwards, audit.Message{Index: 2, Sender: 0, Seq: 1, Data: sent[0].Data})
	expect(t, "swapped", p.recorder.report(t.Output(), nil), "effect before cause")
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Run(ctx, newGroup(t, 4), t.Output()); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want %v", err, context.Canceled)
	}
}

func TestTwoOrdersAreNoTotalOrder(t *testing.T) {
	a, b := node.Message{Index: 1, Name: "node1", Seq: 1}, node.Message{Index: 1, Name: "node2", Seq: 1}
	expect(t, "two messages at one index", checkOneOrder([][]node.Message{{a}, {a}, {b}}), "index 1 is node2's seq 1")
}
