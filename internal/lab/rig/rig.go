//go:build unix

// Package rig runs a group as real processes on loopback, for the tools that
// maltreat and measure it.
package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
)

// Patience bounds every wait. A run that passes never uses it up.
const Patience = 5 * time.Minute

// A Group is the members' homes and processes.
type Group struct {
	Members []*Member
}

// A Member is one home. One goroutine at a time may start and stop it.
type Member struct {
	*api.Client
	Name, Home string
	Binary     string   // what its next start runs
	Flags      []string // for run
	// Port is the member's in the group file. Spare is another that was free.
	Port, Spare int

	fail    func(error)
	process *os.Process // nil while it is down
	killed  chan struct{}
	exited  chan struct{}
}

// New writes the homes of a group under dir, and starts nothing. A process that
// ends without being killed is reported to fail.
func New(ctx context.Context, binary, dir string, size int, fail func(error)) (*Group, error) {
	base, err := freePorts(2 * size)
	if err != nil {
		return nil, err
	}
	out, err := exec.CommandContext(ctx, binary, "testnet", "--dir", dir, "--nodes", strconv.Itoa(size), "--base-port", strconv.Itoa(base)).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("testnet: %w: %s", err, out)
	}
	g := &Group{}
	for i := range size {
		name := fmt.Sprint("node", i+1)
		home := filepath.Join(dir, name)
		g.Members = append(g.Members, &Member{
			Client: api.NewClient(home), Name: name, Home: home, Port: base + i, Spare: base + size + i, Binary: binary, fail: fail,
		})
	}
	return g, nil
}

// freePorts stays below the range that systems hand out, where another program
// could be given a member's port while the member is down.
func freePorts(count int) (base int, err error) {
	for range 100 {
		base, err = 20000+rand.N(10000), nil
		for port := base; port < base+count && err == nil; port++ {
			var l net.Listener
			if l, err = net.Listen("tcp", Addr(port)); err == nil {
				err = l.Close()
			}
		}
		if err == nil {
			break
		}
	}
	return base, err
}

// Addr returns a port's address on loopback.
func Addr(port int) string { return fmt.Sprint("127.0.0.1:", port) }

// Command returns one of a binary's commands for the member's home, which ctx kills.
func (m *Member) Command(ctx context.Context, binary, name string, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, binary, append([]string{name, "--home", m.Home}, args...)...)
}

// Launch starts the member's process unless it is up, and does not wait for it.
func (m *Member) Launch() error {
	if m.process != nil {
		return nil
	}
	path := m.Home + ".log"
	log, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := m.Command(context.Background(), m.Binary, "run", m.Flags...)
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	killed, exited := make(chan struct{}), make(chan struct{})
	m.process, m.killed, m.exited = cmd.Process, killed, exited
	go func() {
		defer close(exited)
		err := cmd.Wait()
		select {
		case <-killed:
			if !cmd.ProcessState.Exited() || cmd.ProcessState.Success() {
				return
			}
		default:
		}
		m.fail(fmt.Errorf("%s ended by itself (%w): %s", m.Name, err, lastLine(path)))
	}()
	return nil
}

func lastLine(path string) []byte {
	text, _ := os.ReadFile(path) // only to enrich an error
	text = bytes.TrimSpace(text)
	return text[bytes.LastIndexByte(text, '\n')+1:]
}

// PID returns the ID of the process of a member that is up.
func (m *Member) PID() int { return m.process.Pid }

// Freeze suspends members that are up, and returns once none of their threads runs.
func Freeze(members ...*Member) error {
	for _, m := range members {
		if err := m.process.Signal(syscall.SIGSTOP); err != nil {
			return fmt.Errorf("freeze %s: %w", m.Name, err)
		}
		var err error = syscall.EINTR
		for errors.Is(err, syscall.EINTR) {
			_, err = syscall.Wait4(m.PID(), nil, syscall.WUNTRACED, nil)
		}
		if err != nil {
			return fmt.Errorf("freeze %s: %w", m.Name, err)
		}
	}
	return nil
}

// Thaw undoes Freeze.
func Thaw(members ...*Member) (err error) {
	for _, m := range members {
		err = errors.Join(err, m.process.Signal(syscall.SIGCONT))
	}
	return err
}

// Stop sends SIGTERM to a member that is up, and waits for it, or kills it when ctx ends.
func (m *Member) Stop(ctx context.Context) error {
	process := m.process
	close(m.killed)
	_ = process.Signal(syscall.SIGTERM) // if it has ended, that has been reported
	spare := context.AfterFunc(ctx, func() { _ = process.Kill() })
	<-m.exited
	m.process = nil
	if !spare() {
		return fmt.Errorf("%s did not stop: %w", m.Name, context.Cause(ctx))
	}
	return nil
}

// Kill sends SIGKILL to all of the members that are up, and then waits for them.
func Kill(members ...*Member) {
	for _, m := range members {
		if m.process != nil {
			close(m.killed)
			_ = m.process.Kill() // if it has ended, that has been reported
		}
	}
	for _, m := range members {
		if m.process != nil {
			<-m.exited
			m.process = nil
		}
	}
}

// Start launches members and waits until each answers on its socket.
func Start(ctx context.Context, members ...*Member) error {
	for _, m := range members {
		if err := m.Launch(); err != nil {
			return err
		}
	}
	return Await(ctx, members, func(ctx context.Context, m *Member) error {
		_, err := m.Status(ctx)
		return err
	})
}

// Await waits until check passes for each member in turn.
func Await(ctx context.Context, members []*Member, check func(context.Context, *Member) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, Patience, fmt.Errorf("gave up after %v", Patience))
	defer cancel()
	for _, m := range members {
		for last := check(ctx, m); last != nil; {
			if Sleep(ctx, 20*time.Millisecond) != nil {
				return fmt.Errorf("%w, while waiting for %s: %w", context.Cause(ctx), m.Name, last)
			}
			if err := check(ctx, m); err == nil || ctx.Err() == nil {
				last = err
			}
		}
	}
	return nil
}

// Ready is a check for Await: the member can deliver.
func Ready(ctx context.Context, m *Member) error {
	status, err := m.Status(ctx)
	if err == nil && !status.Ready {
		return errors.New("it is not ready")
	}
	return err
}

// Linked is a check for Await: the member has a link with every other.
func Linked(ctx context.Context, m *Member) error {
	status, err := m.Status(ctx)
	for _, other := range status.Members {
		if !other.Self && !other.Online {
			return fmt.Errorf("it has no link with %s: %s", other.Name, other.Problem)
		}
	}
	return err
}

// Delivered returns a check for Await: the member has delivered up to an index.
func Delivered(index uint64) func(context.Context, *Member) error {
	return func(ctx context.Context, m *Member) error {
		status, err := m.Status(ctx)
		if err == nil && status.Delivered < index {
			return fmt.Errorf("it has delivered %d of %d", status.Delivered, index)
		}
		return err
	}
}

// Sleep waits for d, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
