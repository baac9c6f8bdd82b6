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
	size    int           // members with a dealt key
	release string        // an older command that writes their homes and runs them, if any
	delay   time.Duration // of every link, one way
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
	shown   chan struct{} // a tail has just printed a message

	members []*member // of the present epoch, oldest first
	epoch   uint64    // the one that the group is in, or is changing to
	faulty  string    // the name of the member that may be blamed, if any
	audited bool      // every member publishes and is followed by tails, newcomers too

	mu         sync.Mutex
	allMembers []*member // all that there have been
}

// of returns a scenario that has a group of its own. It leaves starting the members to run.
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
		// A failure on another goroutine comes first, as it is what ended this one.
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

// form has the first binary write the homes, so that they are in its own format.
func (g *group) form() {
	first, base := g.binaries()[0], freePorts(g.size)
	must(output(command(g.ctx, first, "testnet", "--dir", g.dir, "--nodes", fmt.Sprint(g.size), "--base-port", fmt.Sprint(base))))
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

// proxyHostName leads to loopback through the hosts file. A member does not take it for loopback,
// so one that announces it keeps its address behind the proxy to itself.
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

// numberOf returns a member's number in the ledger, or -1 for a stranger.
func (g *group) numberOf(id peer.ID) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	if i := slices.IndexFunc(g.allMembers, func(m *member) bool { return m.id == id }); i >= 0 {
		return g.allMembers[i].number
	}
	return -1
}

// saveStatuses leaves beside each log what its node said last, for whoever looks into a failure.
func (g *group) saveStatuses() {
	for _, m := range g.allMembers {
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		if out, err := m.try(ctx, "status", "--json"); err == nil {
			_ = os.WriteFile(m.Home+".status", []byte(out), 0o644) // the failure itself matters more
		}
		cancel()
	}
}

// background runs each work on a goroutine until stop, which waits for them and is safe to
// repeat. A failure before then ends the scenario.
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

// nextPort stays below the range that Linux hands out, where another program could be given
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
