package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

func pipeLimits(s spec) (batch, window int) { return s.fit(64 << 10), s.fit(64 << 20 / s.n) }

// startProcesses starts bcrb as it is used from a shell. Each member is a `bcrb-node run` process with a
// `tail --raw` to read it, and each caller writes to a `publish --lines`.
func startProcesses(ctx context.Context, s *testbed) (publisher, error) {
	out, err := exec.CommandContext(ctx, s.command, "testnet", "--dir", s.dir,
		"--nodes", strconv.Itoa(s.n), "--base-port", strconv.Itoa(s.links.base)).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("%s testnet: %w: %s", s.command, err, out)
	}
	for i := range s.live() {
		s.members = append(s.members, rig.Adopt(s.command, filepath.Join(s.dir, fmt.Sprint("node", i+1)), s.fail))
	}
	if err := rig.Start(ctx, s.members...); err != nil {
		return nil, err
	}
	if err := rig.AwaitLinks(ctx, s.members...); err != nil {
		return nil, err
	}
	for member := range s.members {
		if err := s.startTail(ctx, member); err != nil {
			return nil, err
		}
	}
	var inputs []*bufio.Writer
	for caller := range s.senders * s.callers {
		cmd := s.members[s.memberOf(caller)].Command(ctx, s.command, "publish", "--lines")
		in, err := cmd.StdinPipe()
		if err := errors.Join(err, s.launch(cmd)); err != nil {
			return nil, err
		}
		inputs = append(inputs, bufio.NewWriterSize(in, s.batch*(s.size+1)))
	}
	return func(_ context.Context, caller int, msgs [][]byte) error {
		in := inputs[caller]
		for _, msg := range msgs {
			_, _ = in.Write(msg) // Flush returns the first error
			_ = in.WriteByte('\n')
		}
		return in.Flush()
	}, nil
}

func (s *testbed) startTail(ctx context.Context, member int) error {
	cmd := s.members[member].Command(ctx, s.command, "tail", "--raw")
	out, err := cmd.StdoutPipe()
	if err := errors.Join(err, s.launch(cmd)); err != nil {
		return err
	}
	lines := bufio.NewReaderSize(out, s.size+64<<10)
	s.follow(member, func() error {
		for {
			line, err := lines.ReadSlice('\n')
			if err != nil {
				return err
			}
			s.deliver(member, line[:len(line)-1])
		}
	})
	return nil
}

// launch starts a client process. If the client exits, its pipe closes, and that fails the run.
func (s *testbed) launch(cmd *exec.Cmd) error {
	cmd.Stderr = os.Stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	s.clients = append(s.clients, cmd.Process.Pid)
	return nil
}

// killProcesses kills the clients before the nodes, or the clients would complain that their node has
// stopped.
func (s *testbed) killProcesses() {
	for _, pid := range s.clients {
		_ = syscall.Kill(pid, syscall.SIGKILL) // we never reap a client, so its ID cannot have been reused
	}
	rig.Kill(s.members...)
}
