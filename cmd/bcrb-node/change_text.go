package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// showApproved prints the proposal's fingerprint on standard output, and describes the change on standard
// error.
func showApproved(cmd *cobra.Command, next *keys.Group) error {
	notef(cmd, "approved the proposal for epoch %d of group %q", next.Epoch(), next.Name())
	if present := next.Predecessor(); present != nil {
		for _, line := range slices.Concat(describeSuccession(present, next), successionWarnings(present, next)) {
			notef(cmd, "%s", line)
		}
	}
	if _, err := fmt.Fprintln(cmd.OutOrStdout(), next.Fingerprint()); err != nil && !isClosedPipe(err) {
		return fmt.Errorf("proposal %s is approved, but printing that failed: %w", next.Fingerprint(), err)
	}
	return nil
}

func describeSuccession(present, next *keys.Group) (lines []string) {
	for _, m := range membersNotIn(next, present) {
		lines = append(lines, fmt.Sprintf("%s joins: %s, %s", m.Name, m.ID, describeAddrs(m.Addrs)))
	}
	for _, m := range membersNotIn(present, next) {
		lines = append(lines, fmt.Sprintf("%s leaves: %s", m.Name, m.ID))
	}
	if len(lines) == 0 {
		lines = append(lines, "nobody joins or leaves; the members take a fresh key")
	}
	if next.Order() == present.Order() {
		lines = append(lines, fmt.Sprintf("the order stays %s", next.Order()))
	} else {
		lines = append(lines, fmt.Sprintf("the order changes from %s to %s", present.Order(), next.Order()))
	}
	return append(lines, fmt.Sprintf("n = %d, f = %d before; n = %d, f = %d after", present.Size(), present.Faults(), next.Size(), next.Faults()))
}

func successionWarnings(present, next *keys.Group) (lines []string) {
	if present.Ordered() && !next.Ordered() {
		lines = append(lines, "warning: members may then deliver concurrent messages in different orders; first stop any program that relies on one order")
	}
	if next.Faults() < present.Faults() {
		lines = append(lines, fmt.Sprintf("warning: f falls from %d to %d, so the group will survive fewer faults; it takes %d members to keep f",
			present.Faults(), next.Faults(), 3*present.Faults()+1))
	}
	switch staying := present.Size() - len(membersNotIn(present, next)); {
	case staying <= present.Faults():
		lines = append(lines, fmt.Sprintf("warning: %d of the present members will stay, fewer than f+1 = %d; "+
			"newcomers get the history from those that leave, so keep them running until they are released", staying, present.Faults()+1))
	case staying < present.Threshold() && len(membersNotIn(next, present)) > 0:
		lines = append(lines, fmt.Sprintf("warning: more than f = %d members leave, and newcomers need some of them to copy the history; "+
			"keep them running until they are released", present.Faults()))
	}
	for _, m := range membersNotIn(next, present) {
		for _, addr := range m.Addrs {
			if err := checkDialable(addr); err != nil {
				lines = append(lines, fmt.Sprintf("warning: member %s: %v", m.Name, err))
			}
		}
	}
	return lines
}

func membersNotIn(g, other *keys.Group) []keys.Member {
	members := slices.DeleteFunc(g.Members(), func(m keys.Member) bool {
		_, listed := other.Number(m.ID)
		return listed
	})
	slices.SortFunc(members, func(a, b keys.Member) int { return compareNames(a.Name, b.Name) })
	return members
}

// proposalLines describes an open proposal. The first line says what it changes and how far it has come. Each
// further line gives one reason why it is waiting. present is the order of the present epoch.
func proposalLines(p node.Proposal, present keys.Order) []string {
	lines := []string{fmt.Sprintf("proposal %s (%s): %s", p.Fingerprint, describeAim(p, present), describeProgress(p))}
	return append(lines, waitingReasons(p)...)
}

func describeAim(p node.Proposal, present keys.Order) string {
	var parts []string
	if len(p.Joining) > 0 {
		parts = append(parts, "adds "+listNames(p.Joining))
	}
	if len(p.Leaving) > 0 {
		parts = append(parts, "removes "+listNames(p.Leaving))
	}
	if p.Order != present {
		parts = append(parts, fmt.Sprintf("makes the order %s", p.Order))
	}
	switch {
	case p.Renewal:
		return "a renewal, which lets a member rejoin"
	case len(parts) == 0:
		return "a fresh key for the same members"
	}
	return strings.Join(parts, "; ")
}

func describeProgress(p node.Proposal) string {
	return "approved by " + describeApprovers(p) + "; " + describeStage(p)
}

func describeApprovers(p node.Proposal) string {
	if len(p.Approved) == 0 {
		return "no member that this node has heard from"
	}
	return listNames(p.Approved)
}

func describeStage(p node.Proposal) string {
	stage, known := map[string]string{
		"approval":     "gathering approvals",
		"ceremony":     "making the new key",
		"confirmation": "confirming the new key",
		"closing":      "closing the epoch",
	}[p.Stage]
	if !known {
		stage = p.Stage
	}
	var names []string
	for _, m := range p.WaitingFor {
		names = append(names, m.Name)
	}
	if len(names) == 0 {
		return stage
	}
	return stage + ", waiting for " + listNames(names)
}

// waitingReasons returns one line for each reason why a proposal is waiting, with the members to which that
// reason applies.
func waitingReasons(p node.Proposal) (lines []string) {
	var reasons []string
	names := map[string][]string{}
	for _, m := range p.WaitingFor {
		if m.Reason != "" && names[m.Reason] == nil {
			reasons = append(reasons, m.Reason)
		}
		names[m.Reason] = append(names[m.Reason], m.Name)
	}
	for _, reason := range reasons {
		lines = append(lines, fmt.Sprintf("waiting for %s: %s", listNames(names[reason]), reason))
	}
	return lines
}

func listNames(names []string) string {
	return display.List(slices.SortedFunc(slices.Values(names), compareNames))
}

// describeCopying says how much history is left to copy. Call it only if s.Copying() is true.
func describeCopying(s node.Status) string {
	rest := display.Count(max(s.Oldest, 1)-1, "message")
	if s.Retain > 0 {
		rest = "at most " + rest
	}
	return fmt.Sprintf("copying history from the other members, newest first: %s to go", rest)
}

// changeNotes returns the lines about changes of members that the commands status and run print. The lines
// about open proposals are not among them; see proposalLines.
func changeNotes(s node.Status) (notes []string) {
	for _, name := range s.Rejoining {
		notes = append(notes, name+" asks to rejoin")
	}
	if s.Unproven > 0 {
		notes = append(notes, fmt.Sprintf("the order of the copied history has %s that too few members vouched for", display.Count(s.Unproven, "step")))
	}
	for _, note := range s.Notes {
		notes = append(notes, inCommandTerms(note))
	}
	return notes
}
