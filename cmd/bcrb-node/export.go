package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

// exportBuffer is how much output export gathers for one write.
const exportBuffer = 128 << 10

func newExportCommand() *cobra.Command {
	var from uint64
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print a stopped node's history as JSON",
		Long: `Print a stopped node's history as tail --json does. It needs no peers, and works
in a home that may no longer run.`,
		Example: "  bcrb-node export --home old-node > history.jsonl",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := homeDir(cmd)
			if err != nil {
				return err
			}
			ctx := cmd.Context()
			if client.New(dir).Ping(ctx) == nil {
				return fmt.Errorf("the node is running; stop it, or use: bcrb-node tail --home %s --json --no-follow", shellQuote(dir))
			}
			_, err = interruptible(ctx, func() (struct{}, error) { return struct{}{}, export(cmd, dir, from) })
			if err != nil && ctx.Err() != nil {
				return errInterrupted
			}
			return err
		},
	}
	addHomeFlag(cmd)
	cmd.Flags().Uint64Var(&from, "from", 0, "start at `INDEX` (default the oldest kept)")
	return cmd
}

func export(cmd *cobra.Command, dir string, from uint64) error {
	if from == 0 {
		noteMissingStart(cmd, dir)
	}
	if former, _ := filepath.Glob(filepath.Join(dir, "set-aside-*")); len(former) > 0 && !reaches(cmd.Context(), dir, 1) {
		notef(cmd, "this home has no history yet; for what it held before, give --home %s", shellQuote(former[len(former)-1]))
	}
	out := newPrinter(cmd, new(msgstream.JSONEncoder).Append)
	defer out.progress.clear()
	for m, err := range node.History(cmd.Context(), dir, from) {
		if err != nil {
			return errors.Join(err, out.flush()) // the messages before the damage are still good
		}
		out.add(m)
		if len(out.buf) >= exportBuffer {
			if err := out.flush(); err != nil {
				return err
			}
		}
	}
	if out.count == 0 && from > 1 && !reaches(cmd.Context(), dir, from-1) {
		notef(cmd, "--from: index %d is past the end of this node's history (each node has its own indexes)", from)
	}
	return out.flush()
}

// noteMissingStart warns if the history does not begin at index 1, because older messages were pruned or never
// copied. It ignores other errors, which the export itself reports.
func noteMissingStart(cmd *cobra.Command, dir string) {
	for _, err := range node.History(cmd.Context(), dir, 1) {
		if errors.Is(err, node.ErrPruned) {
			notef(cmd, "the history is not whole: %v", err)
		}
		break
	}
}

// reaches reports whether the home has delivered the message at index, even if that message is pruned by now.
func reaches(ctx context.Context, dir string, index uint64) bool {
	for _, err := range node.History(ctx, dir, index) {
		return err == nil || errors.Is(err, node.ErrPruned)
	}
	return false
}
