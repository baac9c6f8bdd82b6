package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A job is one case as its child process gets it.
type job struct {
	Name string
	Spec spec
	plan
	Dir       string
	Command   string
	DiskBytes int64
	Patience  time.Duration // for any sign of progress; a group has twice as long to start
	Profile   profile
}

// A plan says how long each load lasts. Zero leaves a load out.
type plan struct {
	Rest, Idle, Full, Paced time.Duration
	Flood                   time.Duration // of each load beside a bully
	Rates                   []int         // messages a second, one paced load each
	Percents                []int         // of the full rate, likewise
}

// A result is what one case measured.
type result struct {
	Name       string
	Spec       spec
	Error      string `json:",omitempty"`
	Startup    time.Duration
	Idle, Full sample
	AtRate     map[int]sample // by messages a second
	Paced      map[int]sample // by percent
	Bullied    bullied
	PeakBytes  int64   // resident in the largest process that holds a member, up to the end of the full load
	RestCPU    float64 // share of a core that the busiest such process uses with nothing to do
	DiskSpent  bool    // the full load ended early
}

// A sample covers one load, from the first publish to the last delivery.
type sample struct {
	Messages, Calls uint64
	Elapsed, CPU    time.Duration
	WireBytes       uint64
	Closed          int // sockets that closed meanwhile, whose bytes are missing
	Median, P99     time.Duration
	Cores           float64 // busy on average; under a paced load, during its timed part
	Offered         float64 // messages a second, of a paced load
	Held            uint64  // calls that waited for the harness's window
	BullyMessages   uint64
}

func (s sample) rate() float64           { return float64(s.Messages) / s.Elapsed.Seconds() }
func (s sample) bullyRate() float64      { return float64(s.BullyMessages) / s.Elapsed.Seconds() }
func (s sample) cpuPerMessage() float64  { return s.CPU.Seconds() / float64(s.Messages) }
func (s sample) wirePerMessage() float64 { return float64(s.WireBytes) / float64(s.Messages) }

// A run is a job in progress.
type run struct {
	job
	driver *driver
	links  *links
	bully  *bully // nil unless the spec has one
	// Process IDs: those that hold members, and all whose CPU time counts.
	members, workers []int
}

// measure starts a group, takes it through the job's plan, and checks that
// everything arrived.
func measure(ctx context.Context, j job, sys system) (result, error) {
	res := result{Name: j.Name, Spec: j.Spec, AtRate: map[int]sample{}, Paced: map[int]sample{}}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	links, err := newLinks(j.Spec)
	if err != nil {
		return res, err
	}
	defer links.close()

	book := newLedger(j.Spec, sys.ordered, fail)
	stopProfile, err := j.Profile.start("start")
	if err != nil {
		return res, err
	}
	began, limit := time.Now(), 2*j.Patience
	late := time.AfterFunc(limit, func() { fail(fmt.Errorf("the group was not ready after %v", limit)) })
	g, err := sys.start(ctx, site{j.Spec, j.Dir, j.Command, links, book.deliver, fail})
	late.Stop()
	res.Startup = time.Since(began)
	err = errors.Join(err, stopProfile())
	if err == nil {
		err = newRun(j, sys, &driver{ledger: book, group: g, openLoop: sys.library}, links).follow(ctx, &res)
	}
	closeErr := g.close()
	if cause := context.Cause(ctx); cause != nil {
		err = cause
	}
	return res, errors.Join(err, closeErr, book.audit())
}

func newRun(j job, sys system, d *driver, links *links) *run {
	r := &run{job: j, driver: d, links: links, members: []int{os.Getpid()}, workers: []int{os.Getpid()}}
	if p, ok := d.group.(interface{ pids() (nodes, all []int) }); ok {
		r.members, r.workers = p.pids()
	}
	if g, ok := d.group.(interface{ lastMember() *bully }); ok {
		r.bully = g.lastMember()
	}
	d.allowance.Store(math.MaxInt64)
	if sys.stores {
		d.allowance.Store(j.DiskBytes / int64(j.Spec.Size*j.Spec.live()))
	}
	return r
}

func (r *run) follow(ctx context.Context, res *result) (err error) {
	d := r.driver
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	watcher.Go(func() { d.watch(ctx, r.Patience+2*r.Rest) })

	if err := d.idle(ctx, 0); err != nil { // first use of every path, not timed
		return err
	}
	if r.Rest > 0 {
		if res.RestCPU, err = r.rest(ctx); err != nil {
			return err
		}
	}
	if r.Idle > 0 {
		if res.Idle, err = r.sample("idle", func() error { return d.idle(ctx, r.Idle) }); err != nil {
			return err
		}
	}
	// The library meets its fixed rates fresh. The others would lose messages or never
	// catch up beyond their full rate, so that is found first.
	steps := []func(context.Context, *result) error{r.saturate, r.fixedRates, r.percents}
	if d.openLoop {
		steps[0], steps[1] = steps[1], steps[0]
	}
	for _, step := range steps {
		if err := step(ctx, res); err != nil {
			return err
		}
	}
	if r.bully != nil && r.Flood > 0 {
		return r.besideBully(ctx, &res.Bullied)
	}
	return nil
}

// fixedRates leaves out those that are known to be too near the full rate.
func (r *run) fixedRates(ctx context.Context, res *result) (err error) {
	for _, rate := range r.Rates {
		if res.Full.Messages > 0 && float64(rate) > 0.9*res.Full.rate() {
			continue
		}
		if 2*float64(rate)*r.Paced.Seconds() > float64(r.driver.allowance.Load()) {
			return fmt.Errorf("%d messages a second for %v would overrun the disk budget; raise --disk", rate, r.Paced)
		}
		if res.AtRate[rate], err = r.samplePaced(ctx, "paced", pace{r.driver.callers, float64(rate), r.Paced / 2, r.Paced}); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) percents(ctx context.Context, res *result) (err error) {
	// So a paced load stores about as much as the full one did, at most.
	length := min(r.Paced, res.Full.Elapsed) / 2
	for _, percent := range r.Percents {
		rate := res.Full.rate() * float64(percent) / 100
		if res.Paced[percent], err = r.samplePaced(ctx, "paced", pace{r.driver.callers, rate, length / 2, length}); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) saturate(ctx context.Context, res *result) (err error) {
	if r.Full == 0 {
		return nil
	}
	d := r.driver
	// Heaps and flow-control windows grow during a warm-up. Where one round of
	// calls takes seconds, that growth is lost in the round.
	if r.Spec.N <= 16 && r.Spec.System != "cli" {
		if err := d.full(ctx, min(r.Full/8, time.Second)); err != nil {
			return err
		}
	}
	if res.Full, err = r.sample("full", func() error { return d.full(ctx, r.Full) }); err != nil {
		return err
	}
	res.DiskSpent = d.allowance.Load() <= 0
	res.PeakBytes, err = rig.PeakMemory(r.members)
	return err
}

// rest returns the largest share of a core that a member's process uses while
// nobody publishes.
func (r *run) rest(ctx context.Context) (float64, error) {
	shares, err := coresBusy(ctx, r.members, r.Rest/4, r.Rest) // once the work of starting has ended
	if err != nil {
		return 0, err
	}
	return slices.Max(shares), nil
}

// coresBusy waits, and then returns how many cores each process uses over a period.
func coresBusy(ctx context.Context, pids []int, wait, period time.Duration) ([]float64, error) {
	if err := task.Sleep(ctx, wait); err != nil {
		return nil, err
	}
	before, err := rig.CPUTimes(pids)
	if err != nil {
		return nil, err
	}
	start := time.Now()
	if err := task.Sleep(ctx, period); err != nil {
		return nil, err
	}
	after, err := rig.CPUTimes(pids)
	if err != nil {
		return nil, err
	}
	cores := make([]float64, len(pids))
	for i := range cores {
		cores[i] = (after[i] - before[i]).Seconds() / time.Since(start).Seconds()
	}
	return cores, nil
}

func (r *run) samplePaced(ctx context.Context, phase string, p pace) (sample, error) {
	var cores []float64
	s, err := r.sample(phase, func() error {
		g, ctx := errgroup.WithContext(ctx)
		g.Go(func() error { return r.driver.paced(ctx, p) })
		g.Go(func() (err error) {
			cores, err = coresBusy(ctx, r.workers, p.warmUp, p.length)
			return err
		})
		return g.Wait()
	})
	s.Offered, s.Cores = p.rate, 0
	for _, c := range cores {
		s.Cores += c
	}
	return s, err
}

// sample runs one load and returns what it took.
func (r *run) sample(phase string, load func() error) (sample, error) {
	r.driver.takeLatencies()
	stopProfile, err := r.Profile.start(phase)
	if err != nil {
		return sample{}, err
	}
	before, beforeErr := r.counters()
	start := time.Now()
	loadErr := load()
	elapsed := time.Since(start)
	s, afterErr := r.counters()
	if err := errors.Join(loadErr, beforeErr, afterErr, stopProfile()); err != nil {
		return sample{}, err
	}
	s.Elapsed = elapsed
	s.Messages -= before.Messages
	s.Calls -= before.Calls
	s.Held -= before.Held
	s.BullyMessages -= before.BullyMessages
	s.CPU -= before.CPU
	s.Cores = s.CPU.Seconds() / elapsed.Seconds()
	if latencies := r.driver.takeLatencies(); len(latencies) > 0 {
		slices.Sort(latencies)
		s.Median, s.P99 = percentile(latencies, 50), percentile(latencies, 99)
	}
	return s, nil
}

// counters returns running totals, and the wire bytes since its last call.
func (r *run) counters() (s sample, err error) {
	s.Messages, s.Calls, s.Held = r.driver.totals()
	if r.bully != nil {
		s.BullyMessages = r.bully.delivered.Load()
	}
	times, err := rig.CPUTimes(r.workers)
	if err != nil {
		return s, err
	}
	for _, t := range times {
		s.CPU += t
	}
	s.WireBytes, s.Closed, err = r.links.carried()
	return s, err
}

// percentile returns the nearest rank.
func percentile(sorted []time.Duration, p int) time.Duration {
	return sorted[(len(sorted)*p+99)/100-1]
}
