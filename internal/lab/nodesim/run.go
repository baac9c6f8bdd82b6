package nodesim

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/testhook"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/keys"
)

const stoppedByFullDisk = "stopped by a full disk"

// A Result is what one seed did.
type Result struct {
	Err    error          // the first broken promise
	Events map[string]int // how often each kind of event was seen
	Trace  []string       // the plan, the events, and after a failure each node's status
}

// Run simulates one seed. It draws the transport and the order too, unless they are given. Nothing else may run in
// the process meanwhile, because Run replaces the global source of randomness and counts all goroutines.
func Run(t *testing.T, seed uint64, transport Transport, order keys.Order) Result {
	p := drawPlan(newRNG(seed, 0), transport)
	p.drawOrders(newRNG(seed, ordersStream), order)
	return runPlan(t, seed, p)
}

func runPlan(t *testing.T, seed uint64, p plan) Result {
	if runtime.GOOS == "windows" {
		t.Skip("the simulated disk does not work on Windows")
	}
	cryptotest.SetGlobalRandom(t, seed)
	testhook.NoDelayedFlush.Store(slices.ContainsFunc(p.Rounds, func(s round) bool {
		return slices.ContainsFunc(s.Faults, func(f fault) bool { return f.Kind == fullDisk })
	}))
	w := &world{t: t, seed: seed, plan: p, rng: newRNG(seed, 1), dir: t.TempDir(), auditor: audit.New(0)}
	w.network.Seed, w.order, w.wasOrdered = seed, p.Order, p.Order == keys.TotalOrder
	plan, _ := json.Marshal(w.plan) // a plan always encodes
	w.result = Result{Events: map[string]int{}, Trace: []string{string(plan)}}
	for _, event := range []string{fmt.Sprintf("size %02d", w.plan.Size), string(w.plan.Transport), string(w.plan.Founding), "begins " + string(p.Order)} {
		w.note(event)
	}
	inBubble(t, func() {
		if err := w.simulate(); err != nil {
			w.failf("%v", err)
			w.mu.Lock()
			defer w.mu.Unlock()
			w.result.Trace = append(w.result.Trace, w.describe()...)
		}
	})
	return w.result
}

// inBubble runs f in a synctest bubble, and allows f to leave goroutines behind, as a failed run or a failed
// store does. synctest would panic at those. [world.checkLeaks] finds the real leaks instead.
func inBubble(t *testing.T, f func()) {
	returned := false
	defer func() {
		if returned {
			_ = recover()
		}
	}()
	synctest.Test(t, func(*testing.T) {
		f()
		returned = true
	})
}

func (w *world) simulate() error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	w.ctx, w.began, w.quieted = ctx, time.Now(), make(chan struct{})
	if err := w.run(); err != nil {
		return err
	}
	w.note("at rest", w.running...)
	totals, err := w.auditor.Check()
	if err != nil {
		return err
	}
	cancel()
	for _, m := range slices.Clone(w.running) {
		w.halt(m, stopRequest{})
	}
	w.background.Wait()
	w.result.Trace = append(w.result.Trace, totals.String())
	time.Sleep(5 * time.Minute) // libp2p's last goroutines end on timers
	if err := w.checkLeaks(); err != nil {
		return err
	}
	return w.err()
}

// checkLeaks looks for goroutines, sockets and files that are left. Call it once everything is closed.
func (w *world) checkLeaks() error {
	synctest.Wait()
	buffer := make([]byte, 4<<20)
	stacks := strings.Split(string(buffer[:runtime.Stack(buffer, true)]), "\n\n")
	for _, stack := range stacks[1:] { // the first is this goroutine
		header, _, _ := strings.Cut(stack, "\n")
		ours := strings.Contains(header, "synctest bubble") && !strings.Contains(stack, "testing/synctest.")
		// A store that has failed leaves Pebble's goroutines behind, as docs/reference/storage.md says.
		parked := w.result.Events[string(fullDisk)] > 0 && strings.Contains(stack, "cockroachdb/pebble")
		if ours && !parked {
			return fmt.Errorf("leaked: %s", stack)
		}
	}
	if open := w.network.OpenSockets(); open > 0 {
		return fmt.Errorf("leaked: %d sockets", open)
	}
	descriptors, _ := filepath.Glob("/proc/self/fd/*") // none where the system does not list them
	for _, descriptor := range descriptors {
		if file, _ := os.Readlink(descriptor); strings.HasPrefix(file, w.dir) {
			return fmt.Errorf("leaked: the open file %s", file)
		}
	}
	return nil
}
