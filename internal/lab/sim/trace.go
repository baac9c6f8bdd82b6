package sim

import (
	"fmt"
	"io"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
)

// A trace tells a run in words. Only replays keep one.
type trace []event

type event struct {
	step int
	slot protocol.Slot // zero if the event concerns no batch
	text string
}

// note adds to the trace. Hot paths test w.trace first, to spare the arguments.
func (w *world) note(s protocol.Slot, format string, args ...any) {
	if w.trace != nil {
		*w.trace = append(*w.trace, event{w.step, s, fmt.Sprintf(format, args...)})
	}
}

func (t trace) write(out io.Writer, v *check.Violation, full bool) {
	for _, e := range t {
		if full || e.slot == (protocol.Slot{}) || v != nil && slices.Contains(v.Places, check.Place(e.slot)) {
			fmt.Fprintf(out, "%7d  %s\n", e.step, e.text)
		}
	}
}
