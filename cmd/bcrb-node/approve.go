package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node/client"
)

// proposalTimeout is how long approve waits for a proposal to arrive from the member that made it.
const proposalTimeout = 10 * time.Second

type approveFlags struct {
	waitFlags
	withdraw bool
}

func newApproveCommand() *cobra.Command {
	var f approveFlags
	cmd := &cobra.Command{
		Use:   "approve FINGERPRINT | FILE",
		Short: "Approve a proposed change of members or order",
		Long: `Approve a proposal that status lists, or the one in a file that change wrote, and
print its fingerprint. Get that from the proposer by a way that you trust.

A member backs one proposal: the last that it approved, until that is withdrawn or
a day old. Once the member has confirmed the new key, it is too late to withdraw.`,
		Example: `  bcrb-node approve 8994-d75b-9e1f-3d51-b3fb-cc80-5b5c-d54f
  bcrb-node approve next.toml --wait --timeout 10m
  bcrb-node approve --withdraw`,
		Args:              f.args(f.checkArgs),
		ValidArgsFunction: completeProposals,
		RunE:              f.run,
	}
	addHomeFlag(cmd)
	cmd.Flags().BoolVar(&f.withdraw, "withdraw", false, "back no proposal")
	f.register(cmd)
	return cmd
}

func (f *approveFlags) checkArgs(_ *cobra.Command, args []string) error {
	switch {
	case f.withdraw && (len(args) > 0 || f.wait):
		return errors.New("--withdraw takes neither a proposal nor --wait; a member backs only one")
	case !f.withdraw && (len(args) != 1 || args[0] == ""):
		return errors.New("give one proposal: its fingerprint, as 'bcrb-node status' lists it, or its file")
	}
	return nil
}

func (f *approveFlags) run(cmd *cobra.Command, args []string) error {
	return f.withNode(cmd, func(ctx context.Context, a approver) error {
		if f.withdraw {
			err := a.client.Withdraw(ctx)
			if err == nil {
				notef(cmd, "this member now approves no proposal")
			}
			return err
		}
		next, err := f.find(ctx, a.client, args[0])
		if err != nil {
			return err
		}
		if err := a.client.Approve(ctx, next); client.IsApprovalRefused(err) {
			return err
		} else if err != nil {
			return unknownApprovalError(ctx, next, err)
		}
		if err := showApproved(cmd, next); err != nil {
			return err
		}
		return a.finish(ctx, next)
	})
}

func (f *approveFlags) find(ctx context.Context, c *client.Client, arg string) (*keys.Group, error) {
	_, err := os.Lstat(arg)
	switch {
	case err == nil:
		return readProposal(ctx, arg)
	case strings.Trim(arg, "0123456789abcdefABCDEF- ") == "":
		return awaitProposal(ctx, c, arg)
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%.200q is neither a file nor a fingerprint; 'bcrb-node status' lists the open proposals", arg)
	}
	return nil, err
}

// awaitProposal waits for the proposal with the given fingerprint. If it does not arrive in time, the error
// lists the proposals that are open.
func awaitProposal(ctx context.Context, c *client.Client, fingerprint string) (*keys.Group, error) {
	waiting, cancel := context.WithTimeout(ctx, proposalTimeout)
	defer cancel()
	next, err := c.Proposal(waiting, fingerprint)
	if err == nil || !errors.Is(waiting.Err(), context.DeadlineExceeded) {
		return next, withCause(ctx, err)
	}
	// With --timeout, ctx may have expired too.
	asking, cancel := context.WithTimeout(context.WithoutCancel(ctx), proposalTimeout)
	defer cancel()
	status, err := c.Status(asking)
	if err != nil {
		return nil, fmt.Errorf("no proposal with the fingerprint %s came in time: %w", fingerprint, err)
	}
	var open []string
	for _, p := range status.Proposals {
		open = append(open, p.Fingerprint)
	}
	return nil, errors.New(display.NoProposal(fingerprint, open))
}

func readProposal(ctx context.Context, path string) (*keys.Group, error) {
	text, err := readTextFile(ctx, path)
	if err != nil {
		return nil, err
	}
	g, err := keys.ParseGroup(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return g, nil
}
