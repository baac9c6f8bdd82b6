package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/proof"
)

func newProofCommand() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "proof SENDER SEQ",
		Short: "Print a proof of one message, which anyone can verify",
		Long: `Print a proof that a member sent a message, as one JSON file. SENDER is the
member's name or peer ID, and SEQ is the message's seq, as tail --json shows it.

The node gathers signatures for it, so more than a third of the members must be
online and still keep the message. The sender need not be one of them. Anyone
who has the group's fingerprint can check the file with bcrb-node verify.`,
		Example: `  bcrb-node proof alice 17 > proof.json
  bcrb-node proof --url https://node2:8443 --timeout 10s alice 17`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return usageErrorf("give the message's sender and its seq, such as: alice 17")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return printProof(cmd, args[0], args[1], timeout) },
	}
	addTargetFlags(cmd)
	cmd.Flags().DurationVar(&timeout, "timeout", 30*time.Second, "give up after `DURATION`")
	return cmd
}

func printProof(cmd *cobra.Command, sender, seqText string, timeout time.Duration) error {
	seq, err := strconv.ParseUint(seqText, 10, 64)
	switch {
	case err != nil || seq == 0:
		return usageErrorf("SEQ is %.80q; give a whole number, from 1", seqText)
	case timeout <= 0:
		return usageErrorf("--timeout must be above 0")
	}
	t, err := findTarget(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
	defer cancel()
	p, err := fetchProof(ctx, t.client, sender, seq)
	switch {
	case err == nil:
		_, err = cmd.OutOrStdout().Write(p.Marshal())
		return err
	case cmd.Context().Err() != nil:
		return errInterrupted
	case errors.Is(err, ctx.Err()):
		return fmt.Errorf("the node did not answer within %v", timeout)
	}
	return t.explain(err)
}

func fetchProof(ctx context.Context, c *client.Client, sender string, seq uint64) (*proof.Proof, error) {
	id, err := peer.Decode(sender)
	if err != nil {
		epochs, err := c.Epochs(ctx)
		if err != nil {
			return nil, err
		}
		if id, err = msgstream.FindSender(epochs, sender); err != nil {
			return nil, err
		}
	}
	return c.Prove(ctx, id, seq)
}
