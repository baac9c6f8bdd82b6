package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/node/client"
)

func newCopyCommand() *cobra.Command {
	var without []string
	cmd := &cobra.Command{
		Use:   "copy --without NAME...",
		Short: "Let a newcomer copy the history without members that are gone",
		Long: `Tell a running newcomer to wait no longer for the named members while it copies the
history. Its status says whom it waits for. Start those members instead, if you can.

The node still believes only what f+1 members say alike. The copying ends for good at
the first message that too few members can supply. If the node restarts before the
copying has ended, run this again.`,
		Example:           "  bcrb-node copy --without carol --without dave",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if len(without) == 0 {
				return usageErrorf("give --without NAME for each member to go on without; 'bcrb-node status' says whom the copying waits for")
			}
			dir, err := homeDir(cmd)
			if err != nil {
				return err
			}
			ctx, cancel := withTimeout(cmd.Context(), statusTimeout)
			defer cancel()
			if err := copyWithout(ctx, client.New(dir), without); err != nil {
				return explainNotRunning(withCause(ctx, err), dir)
			}
			notef(cmd, "the copying waits no longer for %s; 'bcrb-node status' shows how far it comes", listNames(without))
			return nil
		},
	}
	addHomeFlag(cmd)
	cmd.Flags().StringSliceVar(&without, "without", nil, "wait no longer for the member called `NAME` (repeatable)")
	return cmd
}

// copyWithout tells the node to stop waiting for the named members. It fails if the node is not copying,
// because the operator has then probably named the wrong home.
func copyWithout(ctx context.Context, c *client.Client, names []string) error {
	report, err := c.Report(ctx)
	switch {
	case err != nil:
		return err
	case report.Ceremony != nil:
		return report.Ceremony.Err()
	case !report.Copying():
		return errors.New("this node is not copying history; run this at a newcomer whose status says that its copying waits")
	}
	return c.CopyWithout(ctx, names...)
}
