//go:build linux

package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/bcrb-net/bcrb/node"
)

// A process is one start of a member's `run`.
type process struct {
	*os.Process
	stopping chan struct{} // closed before the process is told to end
	exited   chan struct{}
}

// Start launches members and waits until each answers on its socket.
func Start(ctx context.Context, members ...*Member) error {
	for _, m := range members {
		if err := m.Launch(); err != nil {
			return err
		}
	}
	return Await(ctx, members, Is("up", func(node.Status) bool { return true }))
}

// Launch starts the member's process unless it is up, and does not wait for it.
// Its log is the home's path with ".log" added.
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
	p := &process{Process: cmd.Process, stopping: make(chan struct{}), exited: make(chan struct{})}
	m.process = p
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // ProcessState tells how it ended
		select {
		case <-p.stopping:
			if !cmd.ProcessState.Exited() || cmd.ProcessState.Success() {
				return
			}
		default:
		}
		m.fail(fmt.Errorf("%s ended by itself (%v): %s", m.Name, cmd.ProcessState, lastLine(path)))
	}()
	return nil
}

func lastLine(path string) []byte {
	text, _ := os.ReadFile(path) // the text only adds detail to an error
	text = bytes.TrimSpace(text)
	return text[bytes.LastIndexByte(text, '\n')+1:]
}

// Freeze suspends members that are up, and returns once none of their threads runs.
func Freeze(members ...*Member) error {
	for _, m := range members {
		if err := m.process.Signal(syscall.SIGSTOP); err != nil {
			return fmt.Errorf("freeze %s: %w", m.Name, err)
		}
		var err error = syscall.EINTR
		for errors.Is(err, syscall.EINTR) {
			_, err = syscall.Wait4(m.process.Pid, nil, syscall.WUNTRACED, nil)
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

// Stop sends SIGTERM to all of the members that are up, and then waits for them.
// It kills those that are left when ctx ends.
func Stop(ctx context.Context, members ...*Member) (err error) {
	for _, m := range signalAll(members, syscall.SIGTERM) {
		select {
		case <-m.process.exited:
		case <-ctx.Done():
			_ = m.process.Kill() // it may have ended meanwhile
			err = errors.Join(err, fmt.Errorf("%s did not stop: %w", m.Name, context.Cause(ctx)))
		}
		m.reap()
	}
	return err
}

// Kill sends SIGKILL to all of the members that are up, and then waits for them.
func Kill(members ...*Member) {
	for _, m := range signalAll(members, syscall.SIGKILL) {
		m.reap()
	}
}

// signalAll sends a signal to those of the members that are up, and returns them.
func signalAll(members []*Member, signal syscall.Signal) (up []*Member) {
	for _, m := range members {
		if m.process != nil {
			close(m.process.stopping)
			_ = m.process.Signal(signal) // if the process has already ended, that has been reported
			up = append(up, m)
		}
	}
	return up
}

func (m *Member) reap() {
	<-m.process.exited
	m.process = nil
}
