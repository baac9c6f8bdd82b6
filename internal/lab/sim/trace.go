package sim

import (
	"fmt"
	"io"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// A trace describes a run in words. Only replays keep one.
type trace []event

type event struct {
	step   int
	detail bool
	about  *check.Batch // nil if the event concerns no batch
	text   string
}

// note adds an event that every trace shows.
func (w *world) note(format string, args ...any) { w.record(event{}, format, args) }

// detail adds an event that a short trace shows only if it concerns a batch of the violation. Hot paths check
// w.trace first, to avoid building the arguments.
func (w *world) detail(about *batch, format string, args ...any) {
	e := event{detail: true}
	if about != nil {
		e.about = about.Batch
	}
	w.record(e, format, args)
}

func (w *world) record(e event, format string, args []any) {
	if w.trace != nil && (w.checker == nil || !w.broken()) {
		e.step, e.text = w.step, fmt.Sprintf(format, args...)
		*w.trace = append(*w.trace, e)
	}
}

func (t trace) write(out io.Writer, v *check.Violation, full bool) {
	for _, e := range t {
		if full || !e.detail || v != nil && slices.Contains(v.Batches, e.about) {
			fmt.Fprintf(out, "%7d  %s\n", e.step, e.text)
		}
	}
}
