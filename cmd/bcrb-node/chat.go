package main

import (
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/chat"
	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

const (
	plainHistory = 100 // messages that a plain chat prints first
	plainRetry   = 200 * time.Millisecond
)

func newChatCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "chat",
		Short: "Chat with the group, full screen",
		Long: `Chat with the group through a running node. Your own messages show as pending
until they are delivered. If the node restarts, the chat carries on by itself.

  ` + strings.ReplaceAll(chat.KeyHelp+"\n"+chat.CommandHelp, "\n", "\n  ") + `

Without a terminal, chat sends each line of its input, and prints the last 100
messages and then new ones as tail does. It ends when its input has ended, or
reached /quit, and been delivered.`,
		Example: `  bcrb-node chat
  bcrb-node chat --home net/node2
  echo hello | bcrb-node chat`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := homeDir(cmd)
			if err != nil {
				return err
			}
			client := api.NewClient(dir)
			if err := reachNode(cmd.Context(), client, dir); err != nil {
				return explainNotRunning(err, dir)
			}
			if isTerminal(cmd.InOrStdin()) && isSmartTerminal(cmd.OutOrStdout()) {
				return chat.Run(cmd.Context(), client, cmd.InOrStdin(), fileOf(cmd.OutOrStdout()))
			}
			return chatPlainly(cmd, client)
		},
	}
	addHomeFlag(cmd)
	return cmd
}

// chatPlainly is publish --lines --wait and tail at once.
func chatPlainly(cmd *cobra.Command, client *api.Client) error {
	status, err := client.Status(cmd.Context())
	if err != nil {
		return err
	}
	view := plainView{
		client:    client,
		onFailure: func(cause string) { noteFailure(cmd, cause) },
		out:       newPrinter(cmd, appendTextLine),
		next:      max(status.Oldest, status.Delivered-min(status.Delivered, plainHistory)+1),
	}
	defer view.out.progress.clear()
	if api.IsCopying(status) {
		notef(cmd, "the node is still copying history, so earlier messages may be missing here")
	}
	defer noteChanges(cmd, client, view.next)()

	// Whichever direction ends first stops the other.
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	p := &publisher{client: client}
	sent := make(chan error, 1)
	go func() {
		defer stop(nil)
		sent <- sendPlainly(ctx, cmd, p)
	}()
	_, err = interruptible(cmd.Context(), func() (struct{}, error) { return struct{}{}, view.print(ctx, true) })
	stop(err)

	if err := <-sent; err != nil {
		if cmd.Context().Err() != nil && isTerminal(cmd.InOrStdin()) && p.doubtful == 0 {
			return nil // Ctrl-C is how a person leaves
		}
		return p.conclude(p.explain(ctx, err))
	}
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	_, err = interruptible(cmd.Context(), func() (struct{}, error) { return struct{}{}, view.print(cmd.Context(), false) })
	return err
}

// noteChanges says who joins and leaves from that index on, until stop.
func noteChanges(cmd *cobra.Command, client *api.Client, from uint64) (stop func()) {
	var last node.Status
	told := 1 // epoch 0 is no change
	look := func(ctx context.Context, status node.Status) {
		if status.Epoch == last.Epoch && status.Left == last.Left {
			return
		}
		epochs, err := client.Epochs(ctx)
		if err != nil {
			return // the next look asks again
		}
		for last = status; told < len(epochs); told++ {
			if begun := epochs[told]; begun.FirstIndex >= from {
				notef(cmd, "before index %d: %s", begun.FirstIndex, api.DescribeChange(epochs[told-1], begun))
			}
		}
	}
	stopWatching := watchStatus(cmd.Context(), client, look)
	return func() {
		stopWatching()
		// A short chat may be over before the first look.
		ctx, cancel := context.WithTimeout(cmd.Context(), statusTimeout)
		defer cancel()
		if status, err := client.Status(ctx); err == nil {
			look(ctx, status)
		}
	}
}

// sendPlainly sends the lines of standard input, waiting out restarts of the
// node, and returns once they are delivered.
func sendPlainly(ctx context.Context, cmd *cobra.Command, p *publisher) error {
	defer p.watch(cmd, false)()
	err := sendLines(ctx, newCommandFilter(cmd), false, func(ctx context.Context, batch *api.Batch) error {
		return whenRunning(ctx, cmd, func() error { return p.sendBatch(ctx, batch) })
	})
	if err != nil {
		return err
	}
	return whenRunning(ctx, cmd, func() error { return p.awaitDelivery(ctx) })
}

// whenRunning repeats call for as long as it finds the node down.
func whenRunning(ctx context.Context, cmd *cobra.Command, call func() error) error {
	for first := true; ; first = false {
		if err := call(); !chat.IsAway(err) {
			return err
		}
		if first {
			notef(cmd, "the node has stopped; waiting for it to return")
		}
		select {
		case <-time.After(plainRetry):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// plainView prints each message once, over any number of reads.
type plainView struct {
	client    *api.Client
	onFailure func(cause string)
	out       *printer
	next      uint64
}

func (v *plainView) print(ctx context.Context, follow bool) error {
	for chunk, err := range v.client.Chunks(ctx, api.Query{From: v.next, Follow: follow, OnFailure: v.onFailure}) {
		if err != nil {
			return err
		}
		for _, m := range chunk {
			v.out.add(m)
			v.next = m.Index + 1
		}
		if err := v.out.flush(); err != nil {
			return err
		}
	}
	return nil
}
