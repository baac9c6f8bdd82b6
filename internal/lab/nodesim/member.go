package nodesim

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/simnet"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A member is a machine with a home, and a supervisor that starts the node again whenever it has stopped. Its
// fields are what the operator and the application remember through any crash.
type member struct {
	world   *world
	number  int
	dir     string
	id      *keys.Identity
	machine *simnet.Machine
	addr    multiaddr.Multiaddr
	appHost bool
	retain  int64
	options []node.Option

	// Only the supervisor's goroutine uses these while it runs.
	rng       rng
	backup    string // the path of a copy of the home, made when the node was first down
	groupFile string // for Rejoin

	process     atomic.Pointer[process] // the latest, which may have ended
	syncTrigger atomic.Pointer[syncTrigger]
	lies        atomic.Bool
	wiped       atomic.Bool // its data is lost, and Rejoin has not returned yet
	joining     atomic.Bool // its first Open in a new store has not returned yet
	leaving     atomic.Bool

	asked               task.Signal
	toApprove, approved atomic.Pointer[keys.Group]
	rival               atomic.Pointer[keys.Group] // the last rival that it was asked to approve
	unanswered          *call                      // a call with an idempotency key, to repeat after a restart; only the publisher uses it

	// Only the world's main goroutine uses these.
	dead   bool
	stop   func(stopRequest) // ends the supervisor, and waits for it
	status *node.Status      // the latest, or nil if the node is not open
}

func (m *member) String() string { return m.id.Name() }

// ask makes the operator approve a proposal as soon as the node is open.
func (m *member) ask(next *keys.Group) {
	m.toApprove.Store(next)
	m.asked.Raise()
}

func (m *member) forgetRequests() {
	m.toApprove.Store(nil)
	m.approved.Store(nil)
}

// A process is one run of a member's node, with the application around it.
type process struct {
	*member
	disk     *storetest.Home
	host     host.Host // nil unless the node runs on an application's host
	node     atomic.Pointer[node.Node]
	changing task.Signal // raised when a change of members has made a step

	// ctx ends before a disk without power lets its syncs return. Whatever the node says after that may
	// depend on writes that are lost, so it is ignored.
	ctx   context.Context
	tasks sync.WaitGroup
	idle  atomic.Bool // the publisher has finished

	mu          sync.Mutex
	ended       bool
	stopRequest chan stopRequest
}

type stopRequest struct {
	power    bool // the power is cut; otherwise the node is closed properly
	downtime time.Duration
}

// end tells the supervisor to end the process. Only the first call counts.
func (p *process) end(e stopRequest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.ended {
		if e.power {
			p.disk.Cut()
		}
		p.ended = true
		p.stopRequest <- e
	}
}

func (p *process) setState(s simnet.State) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.ended {
		p.machine.SetState(s)
	}
}

// start starts the member's supervisor, which runs one process after another until m.stop is called.
func (m *member) start() {
	last, done := make(chan stopRequest, 1), make(chan struct{})
	m.stop = func(e stopRequest) {
		last <- e
		<-done
		m.status = nil
	}
	p, cancelProcess := m.boot(nil)
	go func() {
		defer close(done)
		for {
			var e stopRequest
			select {
			case e = <-p.stopRequest:
			case final := <-last:
				last <- final
				p.end(final)
				e = <-p.stopRequest
			}
			disk := p.shutDown(e, cancelProcess)
			select {
			case <-time.After(e.downtime + time.Millisecond):
				if m.backUp(); m.rng.chance(0.2) {
					m.armForStart()
				}
				p, cancelProcess = m.boot(disk)
			case <-last:
				if disk != nil {
					disk.Close()
				}
				return
			}
		}
	}()
}

func (m *member) backUp() {
	if m.backup == "" && !m.joining.Load() {
		m.backup = m.dir + ".backup"
		if err := os.CopyFS(m.backup, os.DirFS(m.dir)); err != nil {
			m.world.failf("backing up %v: %v", m, err)
		}
	}
}

// boot starts a process. disk is nil at the first start and after a power cut.
func (m *member) boot(disk *storetest.Home) (*process, context.CancelFunc) {
	if disk == nil {
		disk = storetest.NewHome(m.world.t, m.dir, m.step)
	}
	ctx, cancelProcess := context.WithCancel(context.Background())
	p := &process{member: m, disk: disk, ctx: ctx, changing: task.NewSignal(), stopRequest: make(chan stopRequest, 1)}
	m.process.Store(p)
	m.machine.SetState(simnet.Up)
	d := m.rng.fork()
	p.tasks.Go(func() {
		switch err := p.operate(d); {
		case ctx.Err() != nil, err == nil:
		case errors.Is(err, syscall.ENOSPC):
			m.world.note(stoppedByFullDisk, m)
			p.end(stopRequest{downtime: 5 * time.Second})
		default:
			m.world.failf("stopped: %v: %v", m, err)
		}
	})
	return p, cancelProcess
}

// shutDown ends the process. It returns the disk for the next process, or nil after a power cut.
func (p *process) shutDown(e stopRequest, cancelProcess context.CancelFunc) *storetest.Home {
	if !e.power {
		cancelProcess()
		p.close()
		return p.disk
	}
	p.world.note("power lost while "+p.phase(), p.member)
	// Let the node run for a moment while every sync hangs. This exposes a node that sends, delivers or
	// confirms something before it is on the disk. Yield instead of sleeping: the store holds its mutexes, so
	// virtual time cannot pass here.
	for range 100 {
		runtime.Gosched()
	}
	p.machine.SetState(simnet.Off)
	cancelProcess()
	p.disk.PowerOff(oneOf(p.rng, 0, 0, 30, 70, 100), p.rng.Rand, p.close)
	p.world.auditor.LostPower(p.number)
	if err := p.examineHome(); err != nil {
		p.world.failf("after a power cut at %v: %v", p.member, err)
	}
	return nil
}

func (p *process) close() {
	p.tasks.Wait()
	var err error
	if n := p.node.Load(); n != nil {
		err = n.Close()
		p.world.checkBlame(n.Status())
	}
	if p.host != nil {
		err = errors.Join(err, p.host.Close())
	}
	if err != nil && !errors.Is(err, syscall.ENOSPC) {
		p.world.failf("closing %v: %v", p.member, err)
	}
}

var phases = []string{"setting aside", "joining", "opening", "leaving", "copying", "changing", "running"}

func (p *process) phase() string {
	n := p.node.Load()
	switch {
	case p.wiped.Load():
		return "setting aside"
	case p.joining.Load():
		return "joining"
	case n == nil:
		return "opening"
	case p.leaving.Load():
		return "leaving"
	case p.world.isCopying(p.member):
		return "copying"
	case n.Group().Epoch() < p.world.authorized.Load():
		return "changing"
	}
	return "running"
}

// live returns the node if it is open, correct and still has power. Otherwise it returns nil.
func (p *process) live() *node.Node {
	if p.ctx.Err() != nil || p.lies.Load() {
		return nil
	}
	return p.node.Load()
}

// operate does what the operator and the application do, until the node stops.
func (p *process) operate(d rng) error {
	n, err := p.open()
	if err != nil {
		return err
	}
	p.node.Store(n)
	status := n.Status()
	if p.ctx.Err() != nil {
		return nil
	}
	if p.lies.Load() {
		// Cut the node off at once. An adversary takes over this home, and must find the peers' logs unread.
		p.machine.SetState(simnet.Off)
		p.joining.Store(false)
		return nil
	}
	auditor := p.world.auditor
	if p.joining.Swap(false) && status.Epoch > 0 {
		auditor.LastSeq(p.number, status.Published)
	}
	auditor.Holds(p.number, 1, status.Delivered)
	p.tasks.Go(func() { p.readAll(n) })
	p.tasks.Go(func() { p.publish(n, d) })
	for {
		if err := p.approve(n); err != nil {
			return fmt.Errorf("approving: %w", err)
		}
		select {
		case <-p.asked:
		case <-n.Done():
			return n.Err()
		case <-p.ctx.Done():
			return nil
		}
	}
}

func (p *process) open() (_ *node.Node, err error) {
	if p.wiped.Load() {
		if _, err := node.Rejoin(p.dir, p.groupFile); err != nil || p.ctx.Err() != nil {
			return nil, errors.Join(err, p.ctx.Err())
		}
		p.wiped.Store(false)
	}
	where := node.WithListenAddrs(p.addr)
	if p.appHost {
		if p.host, err = p.machine.NewHost(libp2p.Identity(p.id.PrivKey()), libp2p.ListenAddrs(p.addr)); err != nil {
			return nil, err
		}
		where = node.WithHost(p.host)
	}
	return node.Open(p.ctx, p.dir, append([]node.Option{where}, p.options...)...)
}

// approve gives the node the operator's approval. It does not repeat an approval for which Approve has
// returned, even after a restart. Repeating it would hide a bug in which a crash loses an approval.
func (p *process) approve(n *node.Node) error {
	next := p.toApprove.Load()
	if next == nil || next == p.approved.Load() {
		return nil
	}
	p.approved.Store(nil) // the node may forget an approval as soon as it is given another
	switch err := n.Approve(p.ctx, next); {
	case err == nil, errors.Is(err, node.ErrLeft):
	case next == p.rival.Load() && cameTooLate(n, next, err):
		p.toApprove.CompareAndSwap(next, nil)
		return nil
	default:
		return err
	}
	if p.ctx.Err() == nil {
		p.approved.Store(next)
	}
	return nil
}
