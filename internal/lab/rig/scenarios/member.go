//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// A member is one identity, with all that the rig runs around its node.
type member struct {
	*rig.Member
	g       *group
	number  int // in the auditor
	id      peer.ID
	port    int         // where the others dial it
	addr    string      // the multiaddr of that port
	line    string      // what init printed, for a newcomer
	leaving atomic.Bool // a change is to remove it

	stopPublishing, stopTails func()
}

func processes(members []*member) (all []*rig.Member) {
	for _, m := range members {
		all = append(all, m.Member)
	}
	return all
}

func without(members []*member, gone ...*member) []*member {
	return slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return slices.Contains(gone, m) })
}

// withTimeout returns a context for one wait, limited by rig.Timeout.
func withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, rig.Timeout)
}

// launch starts the members that are down, and waits until each answers on its socket.
func (g *group) launch(members ...*member) { check(rig.Start(g.ctx, processes(members)...)) }

// start is like launch, but waits until each can deliver.
func (g *group) start(members ...*member) {
	g.launch(members...)
	g.await(rig.Ready, members...)
}

// stop sends SIGTERM, and fails unless the members exit with status 0.
func (g *group) stop(members ...*member) {
	ctx, cancel := withTimeout(g.ctx)
	defer cancel()
	check(rig.Stop(ctx, processes(members)...))
}

func kill(members ...*member) { rig.Kill(processes(members)...) }

// whileFrozen keeps the members suspended during work.
func whileFrozen(members []*member, work func()) {
	check(rig.Freeze(processes(members)...))
	work()
	check(rig.Thaw(processes(members)...))
}

func (g *group) await(holds rig.Check, members ...*member) {
	check(rig.Await(g.ctx, processes(members), holds))
}

// awaitLinks waits until every pair of members is connected. Waiting only for a quorum would hide a pair that
// cannot talk.
func (g *group) awaitLinks() { check(rig.AwaitLinks(g.ctx, processes(g.members)...)) }

// status returns the member's status, and fails if it blames a correct member. It checks every time, because
// a node's count of faults is lost when its process ends.
func (m *member) status() node.Status {
	ctx, cancel := withTimeout(m.g.ctx)
	defer cancel()
	status, err := m.Status(ctx)
	if err != nil {
		failf("status of %s: %w", m.Name, err)
	}
	for _, other := range status.Members {
		if other.Faults > 0 && other.Name != m.g.faulty {
			failf("%s blames %s: %s", m.Name, other.Name, other.LastFault)
		}
	}
	return status
}

// command returns a bcrb-node command that takes no home.
func command(ctx context.Context, binary string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.SysProcAttr = rig.DiesWithParent()
	return cmd
}

// output runs a command and returns its standard output. An error includes its standard error.
func output(cmd *exec.Cmd) (string, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w: %s", cmd, err, stderr.String())
	}
	return strings.TrimSpace(string(out)), nil
}

// try runs one of this build's commands on the member's home.
func (m *member) try(ctx context.Context, name string, args ...string) (string, error) {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	return output(m.Command(ctx, *binary, name, args...))
}

// run is like try, but the command must succeed.
func (m *member) run(name string, args ...string) string { return must(m.try(m.g.ctx, name, args...)) }

// refuses is like try, but the command must exit with status 1 and print the advice.
func (m *member) refuses(advice, name string, args ...string) {
	_, err := m.try(m.g.ctx, name, args...)
	if exit, failed := errors.AsType[*exec.ExitError](err); !failed || exit.ExitCode() != 1 || !says(err, advice) {
		failf("%s %q at %s should exit with 1 and say %q, but its error is: %w", name, args, m.Name, advice, err)
	}
}
