package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// waitFlags are the flags that the commands change and approve share.
type waitFlags struct {
	wait    bool
	timeout time.Duration
}

func (f *waitFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.wait, "wait", false, "wait until this node has finished the epoch; fail if another proposal won")
	cmd.Flags().DurationVar(&f.timeout, "timeout", 0, "give up after `DURATION` in all, such as 10m (default never)")
}

// args returns a validator that checks these flags, and then checks the command's arguments with check.
func (f *waitFlags) args(check cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case f.wait && slices.ContainsFunc(args, isDuration):
			return errWaitValue
		case f.timeout < 0:
			return errors.New("--timeout is negative")
		}
		return check(cmd, args)
	}
}

// An approver holds what change and approve need in order to talk to the running node.
type approver struct {
	cmd    *cobra.Command
	dir    string
	client *client.Client
	wait   bool
}

// withNode calls act with a client for the home's node, and with a context that ends after --timeout. If act
// fails because the node is not running, withNode adds advice to the error.
func (f *waitFlags) withNode(cmd *cobra.Command, act func(context.Context, approver) error) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := withTimeout(cmd.Context(), f.timeout)
	defer cancel()
	err = act(ctx, approver{cmd: cmd, dir: dir, client: client.New(dir), wait: f.wait})
	return explainNotRunning(withCause(ctx, err), dir)
}

// withTimeout applies the value of a --timeout flag to ctx. Zero means no timeout.
func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout <= 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out after %s", timeout))
}

// withCause replaces an error that was caused by the end of ctx with the context's cause, such as "timed out
// after 10s".
func withCause(ctx context.Context, err error) error {
	if err != nil && errors.Is(err, ctx.Err()) {
		return context.Cause(ctx)
	}
	return err
}

func unknownApprovalError(ctx context.Context, next *keys.Group, err error) error {
	return fmt.Errorf("%w; proposal %s may have been approved, which 'bcrb-node status' shows", withCause(ctx, err), next.Fingerprint())
}

// finish does nothing without --wait. With --wait, it waits until the change is made, and meanwhile prints
// what the change is waiting for.
func (a approver) finish(ctx context.Context, next *keys.Group) error {
	if !a.wait {
		return nil
	}
	announcer := newAnnouncer(func(line string) { notef(a.cmd, "%s", line) })
	var state string
	stop := watchStatus(ctx, a.client, func(_ context.Context, status node.Status) {
		for _, p := range status.Proposals {
			if p.Fingerprint == next.Fingerprint() {
				state = " (" + describeProgress(p) + ")"
				announcer.announce(proposalLines(p, status.Order))
			}
		}
	})
	err := a.client.AwaitChange(ctx, next)
	stop()
	switch {
	case err == nil:
		notef(a.cmd, "the change is made: the group is in epoch %d", next.Epoch())
	case ctx.Err() != nil:
		return fmt.Errorf("%w%s; the approval stands, so the change may still be made", context.Cause(ctx), state)
	}
	return err
}
