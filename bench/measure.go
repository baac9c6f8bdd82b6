package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A load is one of these names, or for a paced load the number of messages a second.
type load string

const (
	rest    load = "rest"    // nobody publishes
	idle    load = "idle"    // one message at a time
	full    load = "full"    // as many as the system takes
	light   load = "light"   // one caller at lightRate, while the bully floods
	bullied load = "bullied" // the full load, while the bully floods
	asked   load = "asked"   // the full load, without and with an asker
	history load = "history" // reading the history, plainly and verified

	lightRate = 20
)

// rate returns the messages a second of a paced load, and 0 for any other load.
func (l load) rate() int {
	rate, _ := strconv.Atoi(string(l))
	return rate
}

// rank orders the loads from light to heavy, so that no load is slowed by the compactions that a heavier one
// left behind. It is negative if l is not a valid load.
func (l load) rank() int {
	if l.rate() > 0 {
		return 1 + l.rate()
	}
	if i := slices.Index([]load{full, light, bullied, asked, history}, l); i >= 0 {
		return math.MaxInt32 + i
	}
	return slices.Index([]load{rest, idle}, l)
}

// A job is one case and its loads. It is passed to the child process that runs the case.
type job struct {
	Case                   string
	Loads                  []load
	Duration               time.Duration
	Timeout                time.Duration // how long to wait for any sign of progress
	Dir, Command           string
	CPUProfile, MemProfile string
}

// A run is a job in progress.
type run struct {
	job
	testbed  *testbed
	driver   *driver
	fullRate float64 // messages a second, once the full load has run
}

// measure starts a group, takes it through the job's loads, and prints a line for each.
func (j job) measure(ctx context.Context, s spec, out io.Writer) error {
	if s.start == nil {
		res, err := timeProof(s, j.Duration/8)
		if err == nil {
			fmt.Fprintln(out, res.line(j.Case, full))
		}
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	links, err := newLinks(s)
	if err != nil {
		return err
	}
	aud := newAuditor(s, fail)
	go aud.watch(ctx, j.Timeout)
	r := &run{job: j, driver: &driver{auditor: aud}}
	r.testbed = &testbed{spec: s, dir: j.Dir, command: j.Command, links: links, deliver: aud.deliver, fail: fail}
	defer r.testbed.killProcesses()
	if s.n >= 16 {
		r.Duration *= 2 // a large group's queues take longer to settle
	}

	if r.driver.publish, err = s.start(ctx, r.testbed); err == nil {
		err = r.driver.idle(ctx, 0) // an untimed warm-up, so that every path has been used once
	}
	if err != nil {
		return errors.Join(err, context.Cause(ctx))
	}
	for _, l := range slices.SortedFunc(slices.Values(j.Loads), func(a, b load) int { return cmp.Compare(a.rank(), b.rank()) }) {
		res, err := r.apply(ctx, l)
		if err := errors.Join(cmp.Or(context.Cause(ctx), err), aud.audit()); err != nil {
			return err
		}
		fmt.Fprintln(out, res.line(j.Case, l))
	}
	return nil
}

func (r *run) apply(ctx context.Context, l load) (result, error) {
	switch l {
	case rest:
		return r.rest(ctx)
	case idle:
		return r.sample(func() error { return r.driver.idle(ctx, r.Duration/2) })
	case full:
		return r.full(ctx)
	case light, bullied:
		return r.besideBully(ctx, l)
	case asked:
		return r.asked(ctx)
	case history:
		return r.history(ctx)
	}
	return r.paced(ctx, pace{r.driver.streams, l.rate(), r.Duration / 4, r.Duration})
}

// nodePIDs returns the IDs of the processes in which the members run.
func (r *run) nodePIDs() []int {
	if len(r.testbed.members) == 0 {
		return []int{os.Getpid()}
	}
	return rig.PIDs(r.testbed.members...)
}

// rest measures the largest fraction of a core that any member's process uses while nobody publishes. It also
// measures the traffic of members that run in this process.
func (r *run) rest(ctx context.Context) (result, error) {
	settleErr := sleep(ctx, r.Duration/4) // let the work of starting up end
	before, beforeErr := rig.CPUTimes(r.nodePIDs())
	_, _, resetErr := r.testbed.links.carried()
	sleepErr := sleep(ctx, r.Duration)
	wire, complete, wireErr := r.testbed.links.carried()
	after, afterErr := rig.CPUTimes(r.nodePIDs())
	if err := errors.Join(settleErr, beforeErr, resetErr, sleepErr, wireErr, afterErr); err != nil {
		return result{}, err
	}
	var most time.Duration
	for i := range after {
		most = max(most, after[i]-before[i])
	}
	values := map[unit]float64{corePercent: 100 * most.Seconds() / r.Duration.Seconds()}
	if complete && len(r.testbed.members) == 0 {
		values[restBytes] = float64(wire) / r.Duration.Seconds()
	}
	return result{1, values}, nil
}

func (r *run) full(ctx context.Context) (result, error) {
	// Warm up, so that heaps and flow-control windows can grow. A larger group needs no warm-up: one round of
	// calls takes seconds there, and the growth is negligible beside that.
	if r.testbed.n <= 16 {
		if err := r.driver.full(ctx, r.Duration/8); err != nil {
			return result{}, err
		}
	}
	res, err := r.sample(func() error { return r.driver.full(ctx, r.Duration) })
	if err != nil {
		return res, err
	}
	peak, err := rig.PeakMemory(r.nodePIDs())
	res.values[peakMemory], r.fullRate = float64(peak)/(1<<20), res.values[throughput]
	return res, err
}

func (r *run) paced(ctx context.Context, p pace) (result, error) {
	var keptUp bool
	res, err := r.sample(func() (err error) {
		keptUp, err = r.driver.paced(ctx, p)
		return err
	})
	if err == nil && !keptUp {
		res.values[medianWait], res.values[tailWait], res.values[coresBusy] = math.Inf(1), math.Inf(1), math.Inf(1)
	}
	return res, err
}

// besideBully runs the light or the full load while the bully floods the group.
func (r *run) besideBully(ctx context.Context, l load) (res result, err error) {
	bully := r.testbed.flooder
	flood := func(ctx context.Context) error { return bully.Bully(ctx, r.testbed.bully) }
	err = during(ctx, flood, func(ctx context.Context) (err error) {
		if err := sleep(ctx, r.Duration/2); err != nil { // let the queues fill
			return err
		}
		before, start := bully.delivered.Load(), time.Now()
		if l == light {
			res, err = r.paced(ctx, pace{streams: r.driver.streams[:1], rate: lightRate, length: r.Duration})
		} else {
			res, err = r.sample(func() error { return r.driver.full(ctx, r.Duration) })
		}
		if err != nil {
			return err
		}
		res.values[bullyRate] = float64(bully.delivered.Load()-before) / time.Since(start).Seconds()
		if l == bullied && r.fullRate > 0 {
			res.values[keptPercent] = 100 * res.values[throughput] / r.fullRate
		}
		return nil
	})
	return res, err
}

// during runs flood for as long as measure takes. It fails if either does.
func during(ctx context.Context, flood, measure func(context.Context) error) error {
	done := errors.New("the load is done")
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return flood(ctx) })
	g.Go(func() error { return cmp.Or(measure(ctx), done) }) // returning an error cancels the flood
	if err := g.Wait(); !errors.Is(err, done) {
		return err
	}
	return nil
}

// sample runs one load, and returns its figures from the first publish to the last delivery.
func (r *run) sample(apply func() error) (result, error) {
	pids := append(r.nodePIDs(), r.testbed.clients...)
	sentBefore, _ := r.driver.take()
	r.testbed.links.signRequests.Store(0)
	_, _, wireErr := r.testbed.links.carried()
	before, cpuErr := rig.CPUTimes(pids)
	if err := errors.Join(wireErr, cpuErr); err != nil {
		return result{}, err
	}
	elapsed, loadErr := r.profile(apply)
	after, cpuErr := rig.CPUTimes(pids)
	wire, complete, wireErr := r.testbed.links.carried()
	if err := errors.Join(loadErr, cpuErr, wireErr); err != nil {
		return result{}, err
	}
	var cpu time.Duration
	for i := range after {
		cpu += after[i] - before[i]
	}
	sent, latencies := r.driver.take()
	messages := float64(sent - sentBefore)
	values := map[unit]float64{
		throughput: messages / elapsed.Seconds(),
		cpuTime:    cpu.Seconds() * 1e6 / messages,
		coresBusy:  cpu.Seconds() / elapsed.Seconds(),
	}
	if complete && wire > 0 {
		values[wireBytes] = float64(wire) / messages
	}
	if r.testbed.followers > 0 {
		values[signRequests] = float64(r.testbed.links.signRequests.Load()) / messages
	}
	if len(latencies) > 0 {
		slices.Sort(latencies)
		percentile := func(p int) float64 { return latencies[(len(latencies)*p+99)/100-1].Seconds() * 1e3 }
		values[medianWait], values[tailWait] = percentile(50), percentile(99)
	}
	return result{sent - sentBefore, values}, nil
}

// profile runs a load and returns how long it took. If the job asks for profiles, it writes them, replacing
// those of any earlier load.
func (r *run) profile(apply func() error) (time.Duration, error) {
	if r.CPUProfile != "" {
		f, err := os.Create(r.CPUProfile)
		if err != nil {
			return 0, err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return 0, err
		}
		defer pprof.StopCPUProfile()
	}
	start := time.Now()
	err := apply()
	elapsed := time.Since(start)
	if err != nil || r.MemProfile == "" {
		return elapsed, err
	}
	f, err := os.Create(r.MemProfile)
	if err != nil {
		return 0, err
	}
	runtime.GC() // the profile includes only allocations up to the last collection
	return elapsed, errors.Join(pprof.Lookup("allocs").WriteTo(f, 0), f.Close())
}
