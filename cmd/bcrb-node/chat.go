package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/chat"
	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/describe"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
)

const (
	plainHistory = 100 // how many old messages a chat without a terminal prints first
	plainRetry   = 200 * time.Millisecond
)

func newChatCommand() *cobra.Command {
	var topic string
	cmd := &cobra.Command{
		Use:   "chat",
		Short: "Chat with the group, full screen",
		Long: `Chat with the group through a running node. Your own messages show as pending
until they are delivered. If the node restarts, the chat carries on by itself.

  ` + strings.ReplaceAll(chat.KeyHelp+"\n"+chat.CommandHelp, "\n", "\n  ") + `

With --topic, chat shows and sends only that topic. Without, it shows every topic,
and sends with none. A token that is limited to some topics needs --topic. A time is
the sender's own word.

Without a terminal, chat sends each line of its input, and prints the last 100
messages and then new ones as tail does. It ends when its input has ended, or
reached /quit, and been delivered.`,
		Example: `  bcrb-node chat
  bcrb-node chat --home net/node2
  bcrb-node chat --topic ops
  echo hello | bcrb-node chat`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkTopic(topic); err != nil {
				return err
			}
			t, err := findTarget(cmd)
			if err != nil {
				return err
			}
			return t.explain(runChat(cmd, t, chat.Room{Topic: topic, Only: cmd.Flags().Changed("topic")}))
		},
	}
	addTargetFlags(cmd)
	cmd.Flags().Var(&onceFlag{text: &topic}, "topic", "show and send only `TOPIC`; '' is the messages that have none")
	return cmd
}

func runChat(cmd *cobra.Command, t target, room chat.Room) error {
	ctx := cmd.Context()
	if err := t.reach(ctx); err != nil {
		return err
	}
	if status, err := t.client.Status(ctx); err == nil && status.Replica != nil {
		return fmt.Errorf("%w; to read here, use 'bcrb-node tail'", node.ErrReplica)
	}
	// Before the user types anything in vain, check that the group's protocol version has topics, if one is
	// needed, and that this client may read messages.
	if room.Topic != "" {
		if status, err := t.client.Status(ctx); err == nil && status.Protocol == 1 {
			return fmt.Errorf("%w; upgrade every member, run 'bcrb-node change' with no flags at one, "+
				"and 'bcrb-node approve' at the others", node.ErrNoTopics)
		}
	}
	for _, err := range t.client.ReadChunks(ctx, node.Query{From: node.Live, Topics: room.Topics()}, client.ReadOptions{}) {
		if err != nil {
			return err
		}
	}
	// Without --topic, a chat expects to be shown every message.
	if t.isRemote() && !room.Only {
		if report, err := t.client.Report(ctx); err == nil && report.Scope != nil && len(report.Scope.Topics) > 0 {
			return fmt.Errorf("the token works only on %s; give one topic with --topic", topic.Filter(report.Scope.Topics).Describe())
		}
	}
	if isTerminal(cmd.InOrStdin()) && isSmartTerminal(cmd.OutOrStdout()) {
		return chat.Run(ctx, t.client, t.isRemote(), room, cmd.InOrStdin(), fileOf(cmd.OutOrStdout()))
	}
	return chatPlainly(cmd, t.client, room)
}

// chatPlainly is the chat without a terminal. It works like "publish --lines --wait" and "tail" running
// together.
func chatPlainly(cmd *cobra.Command, c *client.Client, room chat.Room) error {
	status, err := c.Status(cmd.Context())
	if err != nil {
		return err
	}
	origin, err := c.Origin(cmd.Context())
	if err != nil {
		return err
	}
	view := plainView{
		client:    c,
		origin:    origin,
		topics:    room.Topics(),
		onFailure: func(cause string) { noteFailure(cmd, cause) },
		out:       newPrinter(cmd, appendTextLine),
		next:      max(status.Oldest, status.Delivered-min(status.Delivered, plainHistory)+1),
	}
	defer view.out.progress.clear()
	if status.Copying() {
		notef(cmd, "the node is still copying history, so earlier messages may be missing here")
	} else if err := view.rewind(cmd.Context()); err != nil {
		return err
	}
	defer noteChanges(cmd, c, view.next)()

	// When either sending or printing ends, it stops the other.
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	p := &publisher{client: c, envelope: node.Envelope{Topic: room.Topic}}
	sent := make(chan error, 1)
	go func() {
		err := sendPlainly(ctx, cmd, p)
		stop(err)
		sent <- err
	}()
	_, err = interruptible(cmd.Context(), func() (struct{}, error) { return struct{}{}, view.print(ctx, true) })
	stop(err)

	if err := <-sent; err != nil {
		if cmd.Context().Err() != nil && isTerminal(cmd.InOrStdin()) && p.unknown == 0 {
			return nil // at a terminal, Ctrl-C is the normal way to quit
		}
		return p.withTally(p.explain(ctx, err))
	}
	if cmd.Context().Err() != nil {
		return errInterrupted
	}
	_, err = interruptible(cmd.Context(), func() (struct{}, error) { return struct{}{}, view.print(cmd.Context(), false) })
	return err
}

// noteChanges prints who joins and leaves the group, until stop is called. It leaves out the epochs whose
// first index is below from.
func noteChanges(cmd *cobra.Command, c *client.Client, from uint64) (stop func()) {
	var last node.Status
	told := 1 // the next epoch to report; epoch 0 is not a change
	look := func(ctx context.Context, status node.Status) {
		if status.Epoch == last.Epoch && status.Left == last.Left {
			return
		}
		epochs, err := c.Epochs(ctx)
		if err != nil {
			return // the next call of look tries again
		}
		for last = status; told < len(epochs); told++ {
			if begun := epochs[told]; begun.FirstIndex >= from {
				notef(cmd, "before index %d: %s", begun.FirstIndex, describe.Change(epochs[told-1], begun))
			}
		}
	}
	stopWatching := watchStatus(cmd.Context(), c, look)
	return func() {
		stopWatching()
		// A short chat may end before the first status has arrived, so ask once more.
		ctx, cancel := context.WithTimeout(cmd.Context(), statusTimeout)
		defer cancel()
		if status, err := c.Status(ctx); err == nil {
			look(ctx, status)
		}
	}
}

// sendPlainly sends the lines of standard input, and returns once they are delivered. It waits through
// restarts of the node.
func sendPlainly(ctx context.Context, cmd *cobra.Command, p *publisher) error {
	defer p.watch(cmd, false)()
	err := sendLines(ctx, newCommandFilter(cmd), false, func(ctx context.Context, batch [][]byte) error {
		return whenRunning(ctx, cmd, func() error { return p.sendBatch(ctx, batch) })
	})
	if err != nil {
		return err
	}
	return whenRunning(ctx, cmd, func() error { return p.awaitDelivery(ctx) })
}

// whenRunning calls call, and repeats it for as long as it fails because the node is down.
func whenRunning(ctx context.Context, cmd *cobra.Command, call func() error) error {
	for first := true; ; first = false {
		if err := call(); !chat.IsNodeDown(err) {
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

// A plainView prints messages as lines. It remembers its position, so each message is printed once even
// across several reads.
type plainView struct {
	client    *client.Client
	origin    string // the index origin of the node at which the index next is valid
	topics    []string
	onFailure func(cause string)
	out       *printer
	next      uint64
}

// rewind moves v.next back, so that the view starts with the last plainHistory messages on the chat's topic.
// It must run before the chat sends anything. Otherwise the newly sent messages would take the place of old
// ones in that count.
func (v *plainView) rewind(ctx context.Context) error {
	if v.topics == nil {
		return nil
	}
	for chunk, err := range v.client.ReadChunks(ctx, node.Query{Last: plainHistory, Topics: v.topics}, client.ReadOptions{Limit: 1}) {
		if err != nil {
			return err
		}
		v.next = chunk[0].Index
	}
	return nil
}

func (v *plainView) print(ctx context.Context, follow bool) error {
	query := node.Query{From: v.next, Origin: v.origin, Topics: v.topics, Follow: follow}
	if v.topics != nil {
		query.Checkpoint = func(p node.Place) error { v.next = p.Next; return nil }
	}
	for chunk, err := range v.client.ReadChunks(ctx, query, client.ReadOptions{OnFailure: v.onFailure}) {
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
