//go:build linux

// Package rig runs members as real processes on loopback. The benchmarks use it, and so does the command in
// the folder scenarios. It keeps no list of the members: each function takes the members that it acts on.
package rig

import (
	"context"
	"os/exec"
	"path/filepath"

	"github.com/bcrb-net/bcrb/node/client"
)

// A Member is one home, and the process that runs on it. Only one goroutine at a time may start and stop it.
type Member struct {
	*client.Client
	Name, Home string
	Binary     string   // the program that the next start runs
	Flags      []string // for "bcrb-node run"

	fail    func(error)
	process *process // nil while it is down
}

// Adopt returns a Member for an existing home, and starts nothing. The member's name is the name of the
// home's folder. If its process ends without being told to, fail is called.
func Adopt(binary, home string, fail func(error)) *Member {
	return &Member{Client: client.New(home), Name: filepath.Base(home), Home: home, Binary: binary, fail: fail}
}

// Command returns a subcommand of binary that works on the member's home. It is killed when ctx ends.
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
