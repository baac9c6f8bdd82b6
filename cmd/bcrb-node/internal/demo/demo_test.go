package demo

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
)

func newGroup(t *testing.T, size int) *localgroup.Group {
	t.Helper()
	g, err := localgroup.New(t.TempDir(), size)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := g.Close(); err != nil {
			t.Error(err)
		}
	})
	return g
}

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

// The order check is only as strong as the causes that the recorder notes, so
// a real transcript must fail it once it is tampered with.
func TestRecordedCausesCatchASwap(t *testing.T) {
	g := newGroup(t, 2)
	p := &play{group: g, recorder: NewRecorder(g), out: t.Output()}
	if err := errors.Join(p.start(t.Context()), p.converse(t.Context())); err != nil {
		t.Fatal(err)
	}
	transcript, err := p.recorder.Transcript(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	expect(t, "as delivered", transcript.CheckOrder(), "")
	history := transcript.Delivered["node1"]
	history[0], history[1] = history[1], history[0]
	expect(t, "swapped", transcript.CheckOrder(), "node1 delivered node2's message 1 ahead of")
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Run(ctx, newGroup(t, 4), t.Output()); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want %v", err, context.Canceled)
	}
}
