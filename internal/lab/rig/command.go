//go:build unix

package rig

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
)

// Command returns one of a binary's commands for the member's home, which ctx kills.
func (m *Member) Command(ctx context.Context, binary, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, append([]string{name, "--home", m.Home}, args...)...)
	cmd.SysProcAttr = DiesWithParent()
	return cmd
}

// Output runs a command and returns what it printed. An error includes its complaint.
func Output(cmd *exec.Cmd) (string, error) {
	var complaint strings.Builder
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w: %s", cmd, err, complaint.String())
	}
	return string(out), nil
}
