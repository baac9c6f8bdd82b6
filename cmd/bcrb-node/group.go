package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func newGroupCommand() *cobra.Command {
	var name, out string
	order := keys.CausalOrder
	cmd := &cobra.Command{
		Use:   "group --name NAME --out FILE [LINE | FILE]...",
		Short: "Write a group file from the members' lines",
		Long: `Write a group file from the lines that init printed, given as arguments, in files
or on standard input. Print the number of members n, the faults f that they
tolerate, and a fingerprint for them to compare. The file holds no secret.

One member runs this and sends the file to the others: each run makes a different
group, even from the same lines. An existing file is never replaced.`,
		Example: `  bcrb-node group --name team --out group.toml alice.txt bob.txt carol.txt dave.txt
  cat *.txt | bcrb-node group --name team --out group.toml
  bcrb-node group --name ledger --order total --out group.toml *.txt`,
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case name == "":
				return usageErrorf("give --name, the group's name")
			case out == "":
				return usageErrorf("give --out, the file to write")
			}
			members, err := readMembers(cmd, args)
			if err != nil {
				return err
			}
			g, err := node.CreateGroupWithOrder(out, name, order, members...)
			if err != nil {
				return err
			}
			return reportGroup(cmd, g, out)
		},
	}
	cmd.Flags().StringVar(&name, "name", "", "the group's `NAME`")
	cmd.Flags().StringVar(&out, "out", "", "write the group file to `FILE`")
	addOrderFlag(cmd, &order, newGroupOrderUsage)
	return cmd
}

func reportGroup(cmd *cobra.Command, g *keys.Group, file string) error {
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "group %s: n = %d, f = %d, fingerprint %s\n",
		display.Escape(g.Name()), g.Size(), g.Faults(), g.Fingerprint())
	if err != nil {
		return err
	}
	showMembers(cmd.ErrOrStderr(), g, "")
	if g.Faults() == 0 {
		notef(cmd, "a group of fewer than four tolerates no fault")
	}
	written, err := keys.ParseGroup(g.Marshal())
	if err != nil {
		return err
	}
	members := written.Members()
	for i, m := range members {
		if lost := len(g.Member(i).Addrs) - len(m.Addrs); lost > 0 {
			notef(cmd, "member %s: the file leaves out %d of its addresses, to stay within 1 MiB; give shorter or fewer ones", m.Name, lost)
		}
		for _, addr := range m.Addrs {
			// This is only a warning, because a program with its own host may support other transports.
			if err := checkDialable(addr); err != nil {
				notef(cmd, "member %s: %v", m.Name, err)
			}
		}
	}
	if len(members) > 1 && !slices.ContainsFunc(members, func(m keys.Member) bool { return len(m.Addrs) > 0 }) {
		notef(cmd, "no member has an address, so they will need --peer or --mdns to find each other")
	}
	notef(cmd, "send the file to every member; each then runs: bcrb-node run --join %s", shellQuote(file))
	return nil
}
