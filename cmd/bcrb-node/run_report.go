package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

const (
	reportInterval     = 500 * time.Millisecond
	idleReportInterval = 3 * time.Second // so that an idle node seldom wakes up

	// maxProblems is how many different problems are remembered for one offline member.
	maxProblems = 8

	// catchUpFrames is how many frames of the peers' logs must be unread before the command shows that it is
	// catching up.
	catchUpFrames = 1000
)

// A reporter prints what happens to the running node. It prints only when something changes.
type reporter struct {
	cmd        *cobra.Command
	progress   *progress
	introduced bool
	addrs      []string
	state      string
	members    map[peer.ID]*memberReport
	change     changeReport

	migrating    bool
	lastWorkLine time.Time
}

type memberReport struct {
	problems []string // the problems printed since the member was last online
	faults   uint64   // the member's count of faults when it was last printed
}

func newReporter(cmd *cobra.Command) *reporter {
	r := &reporter{cmd: cmd, progress: newProgress(cmd.ErrOrStderr()), members: make(map[peer.ID]*memberReport)}
	r.change.announcer = newAnnouncer(func(line string) { r.notef("%s", line) })
	return r
}

func (r *reporter) notef(format string, args ...any) {
	r.progress.clear()
	notef(r.cmd, format, args...)
}

// ceremony prints the progress of the home dir in joining its group.
func (r *reporter) ceremony(dir string, p node.JoinProgress) {
	if !r.introduced {
		r.introduced = true
		r.notef("joining group %q, fingerprint %s", p.Group, p.Fingerprint)
		showJoined(r.cmd.ErrOrStderr(), dir)
	}
	addrs := make([]string, len(p.Addrs))
	for i, addr := range p.Addrs {
		addrs[i] = addr.String()
	}
	r.addresses(addrs)
	fmt.Fprintln(r.cmd.ErrOrStderr(), "bcrb-node:", inCommandTerms(p.String()))
}

// watch reports on n until n stops or ctx ends. It calls onEpoch whenever a new epoch begins.
func (r *reporter) watch(ctx context.Context, n *node.Node, onEpoch func(node.Status)) {
	defer r.progress.clear()
	status := n.Status()
	r.notef("%s of group %q, fingerprint %s", status.Name, status.Group, status.Fingerprint)
	r.addresses(status.Addrs)
	r.change.epochs = int(status.Epoch) + 1
	r.changes(status, n.Epochs())

	// The first report waits for one tick, so that members which connect at once are not reported as offline.
	tick := time.NewTicker(reportInterval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.Done():
			return
		case <-tick.C:
			last := status
			status = n.Status()
			if status.Epoch != last.Epoch {
				clear(r.members) // report the members' faults and link problems afresh in each epoch
				onEpoch(status)
			}
			var epochs []node.Epoch
			if status.Epoch != last.Epoch || status.Left != last.Left {
				epochs = n.Epochs()
			}
			r.changes(status, epochs)
			r.update(status)
			tick.Reset(reportInterval)
			if isIdle(status) {
				tick.Reset(idleReportInterval)
			}
		}
	}
}

// isIdle reports whether all members are online, all that they sent has been read, and no change is under
// way.
func isIdle(status node.Status) bool {
	if status.Released {
		return true
	}
	if len(status.Proposals) > 0 || status.Copying() {
		return false
	}
	return !slices.ContainsFunc(status.Members, func(m node.MemberStatus) bool { return !m.Online || m.Ahead > 0 })
}

// addresses prints the node's new addresses on standard output, one on each line.
func (r *reporter) addresses(addrs []string) {
	for _, addr := range addrs {
		if !slices.Contains(r.addrs, addr) {
			r.progress.clear()
			fmt.Fprintln(r.cmd.OutOrStdout(), display.Escape(addr))
		}
	}
	r.addrs = addrs
}

func (r *reporter) update(status node.Status) {
	r.addresses(status.Addrs)
	if status.Left {
		return
	}
	var ahead uint64
	for _, m := range status.Members {
		if !m.Self && !status.Switching { // while switching epochs, every link is briefly down
			r.member(m)
			ahead += m.Ahead
		}
	}
	if state := describeState(status); state != r.state {
		r.state = state
		r.notef("%s", state)
	}
	switch {
	case status.Copying(): // the copying is using the progress line
	case ahead < catchUpFrames:
		r.progress.clear()
	case r.progress.due():
		r.progress.show("catching up: %d delivered, %d frames to read", status.Delivered, ahead)
	}
}

func (r *reporter) member(m node.MemberStatus) {
	told := r.members[m.ID]
	if told == nil {
		told = new(memberReport)
		r.members[m.ID] = told
	}
	switch {
	case m.Online:
		told.problems = nil
	case m.Problem != "" && !slices.Contains(told.problems, m.Problem):
		// The node keeps dialling an offline member, and the error often alternates between a few causes. So
		// print each cause only once.
		told.problems = append(told.problems[max(0, len(told.problems)-maxProblems+1):], m.Problem)
		r.notef("%s is offline: %s", m.Name, m.Problem)
	}
	// Print only when the count has doubled, so that a faulty member cannot fill the system's log.
	if m.Faults > 0 && m.Faults >= 2*told.faults {
		told.faults = m.Faults
		r.notef("%s has made %s; the last: %s", m.Name, display.Count(m.Faults, "fault"), m.LastFault)
	}
}
