//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/delay"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A setup describes the group that a scenario begins with.
type setup struct {
	size    int           // how many members start with a dealt key
	release string        // the binary of an earlier release that writes their homes and runs them, if any
	delay   time.Duration // of every link, one way
	ordered bool          // the first epoch has a total order
}

// A group is one scenario's members, and the record of what they did.
type group struct {
	setup
	dir     string
	ctx     context.Context // ends at the first failure on any goroutine
	fail    context.CancelCauseFunc
	tasks   sync.WaitGroup
	rng     *rand.Rand   // for one goroutine at a time
	proxy   *delay.Proxy // nil unless links are delayed
	auditor *audit.Auditor
	shown   chan struct{} // signalled when a tail has just printed a message

	members []*member // of the present epoch, oldest first
	epoch   uint64    // the one that the group is in, or is changing to
	faulty  string    // the name of the member that may be blamed, if any
	audited bool      // every member, even a newcomer, publishes and is followed by tails

	mu         sync.Mutex
	allMembers []*member // every member that the group has ever had
}

// of returns a scenario that calls run with a new group. run must start the members itself.
func (s setup) of(run func(*group)) func(context.Context) {
	return func(ctx context.Context) {
		g := &group{
			setup: s, dir: must(os.MkdirTemp("", "bcrb-rig-")), rng: rand.New(rand.NewPCG(*seed, 0)),
			auditor: audit.New(0), shown: make(chan struct{}),
		}
		g.ctx, g.fail = context.WithCancelCause(ctx)
		if s.delay > 0 {
			g.proxy = delay.New(s.delay)
			defer g.proxy.Close()
		}
		err := catch(func() {
			g.form()
			run(g)
		})
		// Prefer a failure on another goroutine, because that is what ended this one.
		err = cmp.Or(context.Cause(g.ctx), err)
		g.fail(nil)
		g.tasks.Wait()
		if err != nil {
			g.saveStatuses()
		}
		kill(g.allMembers...)
		if err != nil {
			failf("%w\nthe homes and logs are in %s", err, g.dir)
		}
		check(os.RemoveAll(g.dir))
	}
}

// binaries returns the command that the group starts on, and then any that it moves to.
func (g *group) binaries() []string {
	if g.release == "" {
		return []string{*binary}
	}
	return []string{g.release, *binary}
}

// form writes the homes with the binary that the group starts on, so that they are in that binary's format.
func (g *group) form() {
	first, base := g.binaries()[0], freePorts(g.size)
	args := []string{"testnet", "--dir", g.dir, "--nodes", fmt.Sprint(g.size), "--base-port", fmt.Sprint(base)}
	if g.ordered {
		args = append(args, "--order", "total")
	}
	must(output(command(g.ctx, first, args...)))
	for i := range g.size {
		m := g.newMember(first, base+i)
		g.register(m)
		g.members = append(g.members, m)
	}
}

// newNewcomer makes the home of a newcomer.
func (g *group) newNewcomer() *member {
	m := g.newMember(*binary, freePorts(1))
	m.line = m.run("init", "--name", m.Name, "--addr", m.addr)
	g.register(m)
	return m
}

// proxyHostName resolves to loopback through the hosts file, but a node does not recognize it as loopback. So
// a node that announces this name does not also announce its real address behind the proxy.
const proxyHostName = "LOCALHOST"

func (g *group) newMember(binary string, port int) *member {
	dir := filepath.Join(g.dir, fmt.Sprint("node", len(g.allMembers)+1))
	m := &member{Member: rig.Adopt(binary, dir, g.fail), g: g, port: port, addr: loopback(port), stopPublishing: func() {}, stopTails: func() {}}
	m.Flags = []string{"--listen", m.addr}
	if g.proxy != nil {
		hidden := freePorts(1)
		m.addr = fmt.Sprintf("/dns4/%s/tcp/%d", proxyHostName, port)
		m.Flags = []string{"--listen", loopback(hidden), "--announce", m.addr}
		check(g.proxy.Forward(hostPort(port), hostPort(hidden)))
	}
	return m
}

func (g *group) register(m *member) {
	m.id, m.number = must(home.ReadIdentity(m.Home)).ID(), g.auditor.Join()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.allMembers = append(g.allMembers, m)
}

// numberOf returns a member's number in the auditor, or -1 if the peer is not a member.
func (g *group) numberOf(id peer.ID) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	if i := slices.IndexFunc(g.allMembers, func(m *member) bool { return m.id == id }); i >= 0 {
		return g.allMembers[i].number
	}
	return -1
}

// saveStatuses writes each node's last status beside its log, for whoever investigates a failure.
func (g *group) saveStatuses() {
	for _, m := range g.allMembers {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		if out, err := m.try(ctx, "status", "--json"); err == nil {
			_ = os.WriteFile(m.Home+".status", []byte(out), 0o644) // the failure itself matters more
		}
		cancel()
	}
}

// background runs each function on its own goroutine, until stop is called. stop waits for them, and is safe
// to repeat. A failure before then ends the scenario.
func (g *group) background(works ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(g.ctx)
	var running sync.WaitGroup
	for _, work := range works {
		running.Go(func() {
			if err := catch(func() { work(ctx) }); err != nil && ctx.Err() == nil {
				g.fail(err)
			}
		})
	}
	g.tasks.Go(running.Wait)
	return func() {
		cancel()
		running.Wait()
	}
}

// together runs the works at once, and waits for them all. A failure of one ends the others.
func (g *group) together(works ...func()) {
	var running sync.WaitGroup
	for _, work := range works {
		running.Go(func() {
			if err := catch(work); err != nil {
				g.fail(err)
			}
		})
	}
	running.Wait()
	check(context.Cause(g.ctx))
}

func (g *group) sleep(d time.Duration) { check(task.Sleep(g.ctx, d)) }

func (g *group) sleepUpTo(d time.Duration) { g.sleep(time.Duration(g.rng.Int64N(int64(d)))) }

// pick returns count of the members, in a random order.
func (g *group) pick(count int, members []*member) []*member {
	members = slices.Clone(members)
	g.rng.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return members[:count]
}

// nextPort stays below the range from which Linux assigns ports. In that range another program could be given
// a member's port while the member is down. For the same reason no port is used twice.
var nextPort = 20000 + rand.N(10000)

// freePorts returns the first of count ports in a row that nothing listens on.
func freePorts(count int) (first int) {
	for first = nextPort; nextPort < first+count; nextPort++ {
		if l, err := net.Listen("tcp", hostPort(nextPort)); err == nil {
			check(l.Close())
		} else if first = nextPort + 1; first >= 32768 {
			failf("found no free ports: %w", err)
		}
	}
	return first
}

func hostPort(port int) string { return fmt.Sprint("127.0.0.1:", port) }

func loopback(port int) string { return fmt.Sprint("/ip4/127.0.0.1/tcp/", port) }
