package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

const (
	// statusTimeout keeps a health check from hanging when the node is frozen.
	statusTimeout = 10 * time.Second
	statusRetry   = 50 * time.Millisecond

	remoteStatusRetry = 250 * time.Millisecond
)

func newStatusCommand() *cobra.Command {
	var (
		asJSON bool
		wait   time.Duration
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show members, links, lag, faults and proposals",
		Long:  "Show members, links, lag, faults and proposed changes. Exit with 0 only if the node runs and can deliver.",
		Example: `  bcrb-node status
  bcrb-node status --wait 30s >/dev/null && echo ready
  bcrb-node status --json | jq -r '.members[] | select(.online | not) | .name'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			t, err := findTarget(cmd)
			if err != nil {
				return err
			}
			if wait < 0 {
				return usageErrorf("--wait is negative")
			}
			report, err := awaitStatus(cmd, t, wait)
			if err != nil {
				return t.explain(err)
			}
			if out := cmd.OutOrStdout(); asJSON {
				err = json.NewEncoder(out).Encode(report)
			} else if report.Ceremony != nil {
				_, err = io.WriteString(out, formatCeremony(report))
			} else if report.Replica != nil {
				_, err = io.WriteString(out, formatReplicaStatus(report.Status))
			} else {
				_, err = io.WriteString(out, formatStatus(report.Status, useColor(out)))
			}
			switch {
			case report.Ceremony != nil:
				return fmt.Errorf("not ready: %s", report.Ceremony)
			case !report.Ready:
				return errors.New(describeState(report.Status))
			}
			return err
		},
	}
	addTargetFlags(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.Flags().DurationVar(&wait, "wait", 0, "first wait up to `DURATION` for the node to start and be ready")
	return cmd
}

// awaitStatus asks for the status at least once, and repeats that until the node is ready or wait has passed.
// It keeps waiting after the node has failed, because a supervisor may start the node again.
func awaitStatus(cmd *cobra.Command, t target, wait time.Duration) (client.Report, error) {
	ctx, told, pause := cmd.Context(), "", statusRetry
	if t.isRemote() {
		pause = remoteStatusRetry
	}
	for deadline := time.Now().Add(wait); ; time.Sleep(pause) {
		attempt, cancel := context.WithTimeout(ctx, statusTimeout)
		report, err := t.client.Report(attempt)
		cancel()
		permanent := err != nil && t.isPermanent(err)
		switch {
		case ctx.Err() != nil:
			return report, context.Cause(ctx)
		case errors.Is(err, context.DeadlineExceeded):
			err = fmt.Errorf("the node did not answer in %s; is its process stopped, or its disk stuck?", statusTimeout)
		}
		if report.Ready || report.Left || !time.Now().Before(deadline) || permanent {
			return report, err
		}
		if cause := client.StopCause(err); cause != "" && cause != told {
			told = cause
			notef(cmd, "waiting for the node to start again; it stopped: %s", cause)
		}
	}
}

func formatCeremony(r client.Report) string {
	var out strings.Builder
	fmt.Fprintf(&out, "State  %s\n", display.Escape(inCommandTerms(r.Ceremony.String())))
	fmt.Fprintf(&out, "Group  %s\n", describeGroup(r.Status))
	fmt.Fprintf(&out, "Order  %s\n", display.Escape(string(r.Order)))
	fmt.Fprintf(&out, "Node   %s, %s\n", r.Name, r.ID)
	gap := "\n"
	for _, m := range r.Ceremony.Waiting {
		if m.Reason != "" {
			fmt.Fprintf(&out, "%s%s\n", gap, display.Escape(m.Name+": "+inCommandTerms(m.Reason)))
			gap = ""
		}
	}
	return out.String()
}

func describeGroup(s node.Status) string {
	text := display.Escape(s.Group) + ", fingerprint " + s.Fingerprint
	if s.Epoch > 0 {
		text += fmt.Sprintf(", epoch %d", s.Epoch)
	}
	return text
}

// describeState says in a phrase whether the node can deliver, and who is missing.
func describeState(s node.Status) string {
	if s.Replica != nil {
		return describeReplica(s)
	}
	var offline []string
	for _, m := range byName(s.Members) {
		if !m.Online && !m.Self {
			offline = append(offline, m.Name)
		}
	}
	online := fmt.Sprintf("%d of %d members online", len(s.Members)-len(offline), len(s.Members))
	switch {
	case s.Released:
		return "left the group, and released: this node may be stopped"
	case s.Left:
		return "left the group; keep this node running until it is released"
	case s.Ready && len(offline) == 0:
		return "ready: " + online
	case s.Ready:
		return fmt.Sprintf("ready: %s, without %s", online, display.List(offline))
	case s.Switching && len(offline) > 0:
		return "switching epochs: waiting for " + display.List(offline)
	case len(offline) == 0:
		return "starting: " + online
	}
	return fmt.Sprintf("no quorum: %s, %d needed; waiting for %s", online, s.Quorum, display.List(offline))
}

func byName(members []node.MemberStatus) []node.MemberStatus {
	return slices.SortedFunc(slices.Values(members), func(a, b node.MemberStatus) int { return compareNames(a.Name, b.Name) })
}

// compareNames sorts as people do, with node2 before node10.
func compareNames(a, b string) int {
	stem := func(name string) string { return strings.ToLower(strings.TrimRight(name, "0123456789")) }
	return cmp.Or(cmp.Compare(stem(a), stem(b)), cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}

// Colours, as parameters of the terminal's SGR escape sequence. All have the same length, so that columns
// stay aligned.
const (
	colorPlain = "39"
	colorGood  = "32"
	colorBad   = "31"
)

func formatStatus(s node.Status, colored bool) string {
	paint := func(color, text string) string {
		if !colored {
			return text
		}
		return "\x1b[" + color + "m" + text + "\x1b[0m"
	}
	verdict := map[bool]string{true: colorGood, false: colorBad}

	var out strings.Builder
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "State\t%s\n", paint(verdict[s.Ready], describeState(s)))
	fmt.Fprintf(table, "Group\t%s\n", describeGroup(s))
	fmt.Fprintf(table, "Order\t%s\n", display.Escape(string(s.Order)))
	fmt.Fprintf(table, "Node\t%s, %s\n", s.Name, s.ID)
	fmt.Fprintf(table, "Messages\t%s\n", describeMessages(s))
	fmt.Fprintf(table, "Disk\t%s\n\n", describeDisk(s))

	fmt.Fprintf(table, "MEMBER\t%s\tMESSAGES FROM IT\tBATCHES BEHIND\tFAULTS\tADDRESS\n", paint(colorPlain, "LINK"))
	for _, m := range byName(s.Members) {
		link, lag, addr := paint(colorBad, "offline"), strconv.FormatUint(m.Lag, 10), "-"
		if m.Self {
			link, lag = paint(colorPlain, "self"), "-"
		} else if s.Released {
			link, lag = paint(colorPlain, "-"), "-"
		} else if m.Online {
			link, addr = paint(colorGood, "online"), display.Escape(cmp.Or(m.Addr, "-"))
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%d\t%s\n", m.Name, link, m.Delivered, lag, m.Faults, addr)
	}
	table.Flush()
	for _, p := range s.Proposals {
		out.WriteString("\n" + formatProposal(p, s.Order))
	}
	if notes := statusNotes(s); len(notes) > 0 {
		out.WriteString("\n" + strings.Join(notes, "\n") + "\n")
	}
	return out.String()
}

func formatProposal(p node.Proposal, present keys.Order) string {
	text := fmt.Sprintf("Proposal  %s, for epoch %d\nChange    %s\nApproved  by %s\nStage     %s\n",
		p.Fingerprint, p.Epoch, describeAim(p, present), describeApprovers(p), describeStage(p))
	for _, reason := range waitingReasons(p) {
		text += "          " + display.Escape(reason) + "\n"
	}
	return text
}

func describeMessages(s node.Status) string {
	text := fmt.Sprintf("%d delivered, %d published here", s.Delivered, s.Published)
	if s.Pending > 0 && s.Left {
		text += fmt.Sprintf(", %d of those lost", s.Pending)
	} else if s.Pending > 0 {
		text += fmt.Sprintf(", %d of those pending", s.Pending)
	}
	return text
}

func describeDisk(s node.Status) string {
	text := display.Size(s.DiskBytes)
	if s.Retain > 0 {
		text += ", retaining " + display.Size(s.Retain)
	}
	if s.Oldest > 1 {
		text += fmt.Sprintf(", history from index %d", s.Oldest)
	}
	return text
}

// statusNotes returns one line for each thing in the status that is out of the ordinary.
func statusNotes(s node.Status) (notes []string) {
	add := func(when bool, format string, args ...any) {
		if when {
			notes = append(notes, display.Escape(fmt.Sprintf(format, args...)))
		}
	}
	for _, m := range byName(s.Members) {
		add(!m.Online && m.Problem != "" && !s.Left, "%s is offline: %s", m.Name, m.Problem)
		add(m.Online && m.Problem != "", "%s: %s", m.Name, m.Problem)
		add(m.Ahead >= catchUpFrames, "%s is %d frames ahead; this node is catching up", m.Name, m.Ahead)
		add(m.HeldBytes > 0, "%s holds back the pruning of %s", m.Name, display.Size(m.HeldBytes))
		equivocated := m.HeldBack == "equivocation"
		add(equivocated, "%s is held back here: it has shown two different batches for one slot", m.Name)
		add(m.HeldBack != "" && !equivocated, "%s is held back here: it sends more than its %s", m.Name, m.HeldBack)
		add(m.Faults > 0 && m.LastFault != "", "%s's last fault: %s", m.Name, m.LastFault)
	}
	add(s.BlockedVotes > 0, "%s waiting for earlier messages", display.Count(uint64(s.BlockedVotes), "vote"))
	add(s.Copying(), "%s", describeCopying(s))
	for _, note := range changeNotes(s) {
		add(true, "%s", note)
	}
	return notes
}
