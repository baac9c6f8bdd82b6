package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node/client"
)

type changeFlags struct {
	waitFlags
	add, remove []string
	out         string
	order       keys.Order // empty to keep the present order
}

func newChangeCommand() *cobra.Command {
	var f changeFlags
	cmd := &cobra.Command{
		Use:   "change [--add MEMBER]... [--remove NAME]... [--order ORDER] [--out FILE]",
		Short: "Propose to change the members or the order",
		Long: `Propose the group's next list of members through the running node, approve it, and
print its fingerprint. With no change of members, propose a fresh key. The group
keeps its order, causal or total, unless --order is given.

The group runs on as it is until n-f of its members have approved the fingerprint,
and every newcomer has started with 'bcrb-node run --join FILE'. Each run of change
makes a different proposal, so one member runs it and the others run approve.`,
		Example: `  bcrb-node change --remove dave --add "$(cat erin.txt)" --out next.toml
  bcrb-node change --add erin.txt --add frank.txt --out next.toml
  bcrb-node change --remove dave --wait --timeout 1h
  bcrb-node change --order total`,
		Args:              f.args(refuseBareMembers),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addHomeFlag(cmd)
	flags := cmd.Flags()
	flags.StringArrayVar(&f.add, "add", nil, "add `MEMBER`: the lines that init printed, or their file (repeatable)")
	flags.StringArrayVar(&f.remove, "remove", nil, "remove the member called `NAME` (repeatable)")
	flags.StringVar(&f.out, "out", "", "write the proposal, which newcomers need, to a new `FILE` (default in the home, if anyone joins)")
	addOrderFlag(cmd, &f.order, "switch to `ORDER`: causal, or total for one sequence at every member")
	_ = cmd.RegisterFlagCompletionFunc("remove", completeMembers) // fails only for a flag that does not exist
	f.register(cmd)
	return cmd
}

func refuseBareMembers(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%.80q has no flag; put --add or --remove before each member", args[0])
	}
	return nil
}

func (f *changeFlags) run(cmd *cobra.Command) error {
	if cmd.Flags().Changed("out") && f.out == "" {
		return usageErrorf("--out is empty; give a file")
	}
	add, err := f.newcomers(cmd)
	if err != nil {
		return err
	}
	return f.withNode(cmd, func(ctx context.Context, a approver) error {
		next, err := f.successor(ctx, a.client, add)
		if err != nil {
			return err
		}
		file := f.out
		if file == "" && len(add) > 0 {
			file = filepath.Join(a.dir, "proposal-"+next.Fingerprint()[:9]+".toml")
		}
		if err := propose(ctx, a.client, next, file); err != nil {
			return err
		}
		if err := showApproved(cmd, next); err != nil {
			return err
		}
		showNextSteps(cmd, next, file)
		return a.finish(ctx, next)
	})
}

func (f *changeFlags) successor(ctx context.Context, c *client.Client, add []keys.Member) (*keys.Group, error) {
	if f.order == "" {
		return c.Successor(ctx, add, f.remove...)
	}
	return c.SuccessorWithOrder(ctx, f.order, add, f.remove...)
}

// newcomers reads the members given with --add. It refuses an empty --add, which is what "$(cat FILE)" gives
// if FILE is missing. Otherwise a command that was meant to replace a member would only remove the old one.
func (f *changeFlags) newcomers(cmd *cobra.Command) (members []keys.Member, err error) {
	for _, arg := range f.add {
		more, err := readMemberArg(cmd, arg)
		if err != nil {
			return nil, fmt.Errorf("--add: %w", err)
		}
		if len(more) == 0 {
			return nil, usageErrorf("--add has no member's line; give what 'bcrb-node init' printed, or its file")
		}
		members = addMembers(members, more)
	}
	return members, nil
}

// propose writes the proposal to file, unless file is empty, and then approves it. The file is written first,
// so that a failure cannot leave an approved proposal without its file. If the node refuses the approval,
// propose removes the file again.
func propose(ctx context.Context, c *client.Client, next *keys.Group, file string) error {
	if file != "" {
		err := home.CreateFile(file, next.Marshal(), 0o644)
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s: %w, and a new one would be a different proposal; choose another name, or approve that one with: bcrb-node approve %s",
				file, fs.ErrExist, shellQuote(file))
		}
		if err != nil {
			return err
		}
	}
	err := c.Approve(ctx, next)
	switch {
	case err == nil:
		return nil
	case !client.IsApprovalRefused(err):
		return unknownApprovalError(ctx, next, err)
	case file != "":
		return errors.Join(err, os.Remove(file))
	}
	return err
}

func showNextSteps(cmd *cobra.Command, next *keys.Group, file string) {
	present := next.Predecessor()
	if more := present.Threshold() - 1; more > 0 {
		notef(cmd, "%d more of the %d members must run: bcrb-node approve %s", more, present.Size(), next.Fingerprint())
	}
	for _, m := range membersNotIn(next, present) {
		notef(cmd, "send %s to %s, who runs: bcrb-node run --join %s", file, m.Name, shellQuote(filepath.Base(file)))
	}
}
