package nodesim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/simnet"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

const (
	pollInterval = 200 * time.Millisecond
	// stuckAfter is the virtual time that the group gets for any one step. The faults of a round end within
	// half of it.
	stuckAfter = 6 * time.Minute

	// migratedHomes holds homes that the first release wrote. migratedSeqs has the last seq that each of them
	// had published.
	migratedHomes = "../../../node/testdata/homes/v1"
)

var migratedSeqs = []uint64{4, 2}

// A world is one run. Its main goroutine carries out the plan, and checks the nodes whenever it waits.
type world struct {
	t       *testing.T
	seed    uint64
	plan    plan
	dir     string
	began   time.Time
	network simnet.Network
	auditor *audit.Auditor

	ctx        context.Context // ends the liars, the consumers and the outsiders
	background sync.WaitGroup  // the goroutines of those
	quiet      atomic.Bool     // nobody publishes any more
	quieted    chan struct{}
	outsiders  atomic.Pointer[outsiders]
	calls      atomic.Int64
	volume     atomic.Int64  // how much of the load's Volume is left
	authorized atomic.Uint64 // the highest epoch that n−f members may have approved

	// Only the main goroutine uses these.
	rng         rng
	epoch       uint64
	order       keys.Order // of that epoch
	wasOrdered  bool       // that epoch or an earlier one is ordered
	present     []*member  // the members of that epoch, including liars
	running     []*member  // all that have a supervisor, including newcomers and leavers
	released    []*member
	faults      atomic.Int64
	frontRunner bool

	mu      sync.Mutex
	members []*member // all that there ever were, by number
	copies  []*copying
	result  Result
}

func (w *world) homeOf(number int) string { return filepath.Join(w.dir, fmt.Sprint("node", number+1)) }

func (w *world) everyone() []*member {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.members)
}

// note counts an event. If the event names members, it also goes in the trace.
func (w *world) note(event string, members ...*member) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.result.Events[event]++
	if len(members) > 0 {
		w.result.Trace = append(w.result.Trace, fmt.Sprintf("%9.3fs %s: %v", time.Since(w.began).Seconds(), event, members))
	}
}

// failf records the first broken promise. The main goroutine ends the run at its next check.
func (w *world) failf(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.result.Err == nil {
		w.result.Err = fmt.Errorf("at %v: %s", time.Since(w.began), fmt.Sprintf(format, args...))
	}
}

func (w *world) err() error {
	if err := w.auditor.Err(); err != nil {
		w.failf("%v", err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.result.Err
}

func (w *world) run() error {
	w.volume.Store(int64(w.plan.Load.Volume))
	if err := w.found(); err != nil {
		return err
	}
	for range w.plan.Consumers {
		d := w.rng.fork()
		w.background.Go(func() { w.consume(w.ctx, d) })
	}
	if w.plan.Outsiders {
		w.startOutsiders()
	}
	for _, s := range w.plan.Rounds {
		if err := w.runRound(s); err != nil {
			return err
		}
	}
	return w.heal()
}

// until checks the nodes at intervals, until pending returns nil. It fails after stuckAfter.
func (w *world) until(pending func() error) error {
	for deadline := time.Now().Add(stuckAfter); ; time.Sleep(pollInterval) {
		w.watch()
		if err := w.err(); err != nil {
			return err
		}
		if err := pending(); err == nil {
			return nil
		} else if time.Now().After(deadline) {
			return fmt.Errorf("stuck: %w", err)
		}
	}
}

// untilEach waits until every running node is open, and pending returns "" for each.
func (w *world) untilEach(pending func(*member, *node.Status) string) error {
	return w.until(func() error {
		for _, m := range w.running {
			if m.status == nil {
				return fmt.Errorf("%v has not opened", m)
			} else if problem := pending(m, m.status); problem != "" {
				return fmt.Errorf("%v %s", m, problem)
			}
		}
		return nil
	})
}

func (w *world) runFor(span time.Duration) error {
	end := time.Now().Add(span)
	return w.until(func() error { return unless(!time.Now().Before(end), "time stands still") })
}

func unless(holds bool, problem string) error {
	if holds {
		return nil
	}
	return errors.New(problem)
}

// found makes the homes of the first epoch, and starts their members.
func (w *world) found() (err error) {
	switch w.plan.Founding {
	case dealt:
		_, err = home.TestnetWithOrder(w.dir, w.plan.Size, 0, w.order)
	case migrated:
		err = os.CopyFS(w.dir, os.DirFS(migratedHomes))
	}
	if err != nil {
		return err
	}
	var listed []keys.Member
	var peers []multiaddr.Multiaddr
	for range w.plan.Size {
		m, line, err := w.addMember()
		if err != nil {
			return err
		}
		w.present, listed = append(w.present, m), append(listed, line)
		peers = append(peers, m.addr.Encapsulate(multiaddr.StringCast("/p2p/"+m.id.ID().String())))
	}
	option := node.WithPeers(peers...)
	if w.plan.Founding == ceremony {
		file := filepath.Join(w.dir, "first.toml")
		if _, err := node.CreateGroupWithOrder(file, "simulated", w.order, listed...); err != nil {
			return err
		}
		option = node.WithJoin(file)
	}
	for i, m := range w.present {
		m.options = append(m.options, option)
		if w.plan.Founding == migrated {
			w.auditor.Inherit(i, migratedSeqs[i])
		}
		if w.plan.Founding != dealt && w.rng.chance(0.5) {
			m.armForStart()
		}
		if i < w.plan.Liars {
			w.markFaulty(m)
			w.lie(m, w.order)
		} else {
			w.launch(m)
		}
	}
	return nil
}

// addMember gives the next home a machine and settings. It makes the home if there is none.
func (w *world) addMember() (m *member, line keys.Member, err error) {
	d, p := w.rng.fork(), w.plan
	m = &member{world: w, number: w.auditor.Join(), machine: w.network.Add(), rng: d, asked: task.NewSignal(), appHost: d.chance(p.AppHosts)}
	m.dir, m.addr = w.homeOf(m.number), m.machine.TCP()
	if p.Transport == QUIC {
		m.addr = m.machine.QUIC()
	}
	if _, err := os.Stat(m.dir); err != nil {
		if line, err = node.Init(m.dir, filepath.Base(m.dir), m.addr); err != nil {
			return nil, line, err
		}
	}
	if m.id, err = home.ReadIdentity(m.dir); err != nil {
		return nil, line, err
	}
	if d.chance(p.Retains) {
		m.retain = oneOf[int64](d, 1, 1, 1, 3) * node.MinRetain
	}
	m.options = []node.Option{node.WithRetain(m.retain)}
	if d.chance(p.RateLimits) {
		m.options = append(m.options, node.WithMemberRate(int64(between(d, p.Load.Volume/16, p.Load.Volume))))
	}
	if m.appHost {
		w.note("application's host")
	}
	for _, other := range w.everyone() {
		w.link(m, other)
		w.link(other, m)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.members = append(w.members, m)
	return m, line, nil
}

// link sets the link from one member to another to its normal settings, which are the same at each call.
func (w *world) link(from, to *member) {
	d, link := newRNG(w.seed, uint64(from.number+1)<<32|uint64(to.number)), w.plan.Link
	link.Delay, link.Bandwidth = between(d, link.Delay/2, 2*link.Delay), between(d, link.Bandwidth/2, 2*link.Bandwidth)
	w.network.SetLink(from.machine, to.machine, link)
}

func (w *world) markFaulty(m *member) {
	m.lies.Store(true)
	w.auditor.Faulty(m.number)
}

func (w *world) launch(m *member) {
	m.joining.Store(true)
	m.start()
	w.running = append(w.running, m)
}

func (w *world) halt(m *member, e stopRequest) {
	m.stop(e)
	w.running = slices.DeleteFunc(w.running, func(other *member) bool { return other == m })
}

// describe returns the last status of every node.
func (w *world) describe() (lines []string) {
	for _, m := range w.running {
		status, _ := json.Marshal(m.status) // a status always encodes
		lines = append(lines, fmt.Sprintf("%v: %s", m, status))
	}
	return lines
}
