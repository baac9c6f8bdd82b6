//go:build linux

// Package rig runs members as real processes on loopback, for the benchmarks and for the
// command in the folder scenarios. It keeps no list of the members: each function takes
// those that it is to act on.
package rig

import (
	"context"
	"os/exec"
	"path/filepath"

	"github.com/bcrb-net/bcrb/node/client"
)

// A Member is one home. One goroutine at a time may start and stop it.
type Member struct {
	*client.Client
	Name, Home string
	Binary     string   // what its next start runs
	Flags      []string // for run

	fail    func(error)
	process *process // nil while it is down
}

// Adopt returns the member of a home that is named after it, and starts nothing.
// If its process ends without being told to, that is reported to fail.
func Adopt(binary, home string, fail func(error)) *Member {
	return &Member{Client: client.New(home), Name: filepath.Base(home), Home: home, Binary: binary, fail: fail}
}

// Command returns one of a binary's commands for the member's home, which ctx kills.
func (m *Member) Command(ctx context.Context, binary, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, append([]string{name, "--home", m.Home}, args...)...)
	cmd.SysProcAttr = DiesWithParent()
	return cmd
}

// PIDs returns the IDs of the processes of members that are up.
func PIDs(members ...*Member) []int {
	pids := make([]int, len(members))
	for i, m := range members {
		pids[i] = m.process.Pid
	}
	return pids
}
