package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

type publishFlags struct {
	file         string
	lines, exact bool
	wait         bool
	timeout      time.Duration
	envelope     node.Envelope
}

var errWaitValue = usageErrorf("--wait has no value; to bound the wait, give --timeout as well")

func newPublishCommand() *cobra.Command {
	var f publishFlags
	cmd := &cobra.Command{
		Use:   "publish [MESSAGE]",
		Short: "Send a message, a file or lines to the group",
		Long: `Send the argument, the file or standard input to the group, as one message of up
to 4 MiB or as a message per line. Print the last accepted message's seq.
An accepted message is on this node's disk, and is delivered even after a crash.

With --lines, a line ends at LF or CRLF, and neither that ending nor a leading
UTF-8 byte-order mark is sent. No other byte is changed. An argument that names a
file is refused there, unless it follows --; to send a file's lines, use --file.

With --id, the same command can be run again at the same node after any failure:
a repeat sends nothing, and prints the same seq. With --lines too, the whole input
is read first, and is accepted all or none.

Exit status 1 means that nothing was sent. Exit status 3 means that publish
failed after something was, or may have been, accepted; it says how much.`,
		Example: `  bcrb-node publish "hello, group"
  bcrb-node publish --file photo.jpg --wait --timeout 30s
  bcrb-node publish --topic orders/eu --id order-1041 '{"qty":2}'
  tail -f app.log | bcrb-node publish --lines
  bcrb-node publish -- "-5 degrees"`,
		RunE: f.run,
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if _, ok := errors.AsType[*pflag.NotExistError](err); ok && !isTokenFlag(err) {
			return fmt.Errorf("%w; if that is the message, put -- before it", err)
		}
		if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok && invalid.GetFlag().Name == "wait" && isDuration(invalid.GetValue()) {
			return errWaitValue
		}
		return explainFlagError(cmd, err)
	})
	addTargetFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.file, "file", "", "read `FILE`; - is standard input")
	flags.BoolVar(&f.lines, "lines", false, "send each line as a message, as soon as it is complete")
	flags.BoolVar(&f.exact, "exact", false, "with --lines: split at LF, and keep every other byte")
	flags.Var(&onceFlag{text: &f.envelope.Topic}, "topic", "send on `TOPIC`: up to 128 of A-Z a-z 0-9 . _ / -")
	flags.Var(&onceFlag{text: &f.envelope.Key}, "id", "send only once, however often this is run with the same `KEY`")
	flags.BoolVar(&f.wait, "wait", false, "wait until this node has delivered the messages")
	flags.DurationVar(&f.timeout, "timeout", 0, "give up after `DURATION` in all, such as 30s (default never)")
	return cmd
}

func (f *publishFlags) check(cmd *cobra.Command, args []string) error {
	switch hasFile := cmd.Flags().Changed("file"); {
	case f.wait && cmd.ArgsLenAtDash() != 0 && (len(args) > 1 || hasFile) && slices.ContainsFunc(args, isDuration):
		return errWaitValue
	case len(args) > 1 && f.lines && cmd.ArgsLenAtDash() != 0 && namesFile(args[0]) && namesFile(args[1]):
		return usageErrorf("the arguments are files; to send their lines, give each in turn to --file")
	case len(args) > 1:
		return usageErrorf("got %d arguments; put the message in quotes", len(args))
	case len(args) == 1 && hasFile:
		return usageErrorf("give a message or --file, not both")
	case len(args) == 1 && args[0] == "-" && cmd.ArgsLenAtDash() != 0:
		return usageErrorf("to read standard input, leave out the -; to send a dash, put -- before it")
	case len(args) == 1 && f.lines && cmd.ArgsLenAtDash() != 0 && namesFile(args[0]):
		return usageErrorf("%s is a file; to send its lines, give --file %s; to send its name, put -- before it", args[0], shellQuote(args[0]))
	case hasFile && f.file == "":
		return usageErrorf("--file is empty; give a file, or - for standard input")
	case f.exact && !f.lines:
		return usageErrorf("--exact needs --lines; a whole message is always sent exactly")
	case f.timeout < 0:
		return usageErrorf("--timeout is negative")
	case cmd.Flags().Changed("id") && f.envelope.Key == "":
		return usageErrorf("--id is empty; give a key, or leave the flag out")
	}
	if err := (node.Envelope{Key: f.envelope.Key}).Validate(); err != nil {
		return usageErrorf("--id: %w", err)
	}
	return checkTopic(f.envelope.Topic)
}

func checkTopic(topic string) error {
	if err := (node.Envelope{Topic: topic}).Validate(); err != nil {
		return usageErrorf("--topic: %w", err)
	}
	return nil
}

// namesFile reports whether arg is the name of a file. That includes a pipe, as from <(command), and a broken
// link. A folder counts only if arg is written as a path, because many folders have everyday words as names.
func namesFile(arg string) bool {
	file, err := os.Lstat(arg)
	return err == nil && (!file.IsDir() || filepath.Base(arg) != arg)
}

// warnOfWaitValue warns if the message looks like a duration that was meant for --wait. The mistake is easy to
// make, because "status --wait" takes a duration, whereas "publish --wait" takes no value.
func (f *publishFlags) warnOfWaitValue(cmd *cobra.Command, args []string) {
	if f.wait && len(args) == 1 && cmd.ArgsLenAtDash() != 0 && isDuration(args[0]) {
		notef(cmd, "warning: %q is taken as the message, because --wait has no value; to bound the wait, give --timeout %s; "+
			"to silence this, put -- before the message", args[0], args[0])
	}
}

func isDuration(arg string) bool {
	_, err := time.ParseDuration(arg)
	return err == nil && arg != "0"
}

func (f *publishFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.check(cmd, args); err != nil {
		return err
	}
	t, err := findTarget(cmd)
	if err != nil {
		return err
	}
	ctx, cancel := withTimeout(cmd.Context(), f.timeout)
	defer cancel()
	// Opening a FIFO blocks until it has a writer.
	in, err := interruptible(ctx, func() (io.ReadCloser, error) { return f.open(cmd, args) })
	if err != nil {
		return err
	}
	defer in.Close()

	p := &publisher{client: t.client, envelope: f.envelope}
	// Check the node before reading the input, so that nobody types, or waits for a slow pipe, in vain.
	if err := t.reach(ctx); err != nil {
		return p.withTally(t.explain(p.explain(ctx, err)))
	}
	f.warnOfWaitValue(cmd, args)
	typed := len(args) == 0 && (f.file == "" || f.file == "-") && isTerminal(cmd.InOrStdin())
	if typed {
		notef(cmd, "reading standard input; end it with Ctrl-D")
	}
	stopWatching := p.watch(cmd, !typed)
	err = f.send(ctx, p, in)
	stopWatching()
	err = t.explain(p.explain(ctx, err))
	_, printErr := interruptibleAfter(ctx, stallAfter, func() (int, error) { return p.printLast(cmd.OutOrStdout()) })
	if err == nil && !isClosedPipe(printErr) {
		err = printErr
	}
	return p.withTally(err)
}

func (f *publishFlags) open(cmd *cobra.Command, args []string) (io.ReadCloser, error) {
	switch {
	case len(args) == 1:
		return io.NopCloser(strings.NewReader(args[0])), nil
	case f.file != "" && f.file != "-":
		return os.Open(f.file)
	}
	return io.NopCloser(cmd.InOrStdin()), nil
}

func (f *publishFlags) send(ctx context.Context, p *publisher, in io.Reader) (err error) {
	switch {
	case f.lines && f.envelope.Key != "":
		err = sendLinesAtOnce(ctx, in, f.exact, p.sendBatch)
	case f.lines:
		err = sendLines(ctx, in, f.exact, p.sendBatch)
	default:
		err = sendWhole(ctx, in, p)
	}
	if err == nil && f.wait {
		err = p.awaitDelivery(ctx)
	}
	return err
}

func sendWhole(ctx context.Context, in io.Reader, p *publisher) error {
	message, err := interruptible(ctx, func() ([]byte, error) {
		return io.ReadAll(io.LimitReader(in, node.MaxMessageSize+1))
	})
	if err != nil {
		return err
	}
	if len(message) > node.MaxMessageSize {
		return errors.New(overLimit("the message") + "; split it, or send a message per line with --lines")
	}
	return p.sendBatch(ctx, [][]byte{message})
}

func overLimit(what string) string {
	return fmt.Sprintf("%s is over the limit of %s (%d bytes)", what, display.Size(node.MaxMessageSize), node.MaxMessageSize)
}
