// Command bcrb-node runs one member of a bcrb group, which is a group for Byzantine causal reliable
// broadcast. Its subcommands also form a group, change its members, and publish and read messages through a
// running node. docs/reference/commands.md is its manual.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
)

// Exit statuses other than success.
const (
	exitFailure = 1
	exitUsage   = 2
	exitPartial = 3 // publish failed after something was, or may have been, accepted
)

func main() {
	ctx, stderr := signalContext(), newLossyOutput(os.Stderr)
	flushLogs := routeLogs(&stderr.queue)
	root := newRootCommand()
	root.SetOut(resultOutput{os.Stdout, ctx})
	root.SetErr(stderr)
	status := execute(ctx, root)
	flushLogs()
	os.Exit(status)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "bcrb-node",
		Short: "Byzantine causal reliable broadcast for a group of libp2p peers",
		Example: `  bcrb-node demo                        # watch a group of four at work
  bcrb-node testnet --dir net           # make homes for a group on this machine
  bcrb-node run --home net/node1        # run a member; start the others likewise
  bcrb-node publish --home net/node1 hello
  bcrb-node tail --home net/node2`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addCommands(root, "Set up and run:",
		newDemoCommand(),
		newTestnetCommand(),
		newInitCommand(),
		newGroupCommand(),
		newRunCommand(),
		newReplicaCommand(),
		newTokenCommand(),
	)
	addCommands(root, "Use a node:",
		newPublishCommand(),
		newTailCommand(),
		newChatCommand(),
		newStatusCommand(),
		newExportCommand(),
	)
	addCommands(root, "Prove and verify:",
		newProofCommand(),
		newVerifyCommand(),
	)
	addCommands(root, "Change the members:",
		newChangeCommand(),
		newApproveCommand(),
		newRejoinCommand(),
		newCopyCommand(),
	)
	root.AddCommand(newVersionCommand(), newCompletionCommand())
	root.SetFlagErrorFunc(explainFlagError)
	root.Version = version()
	root.SetVersionTemplate("bcrb-node {{.Version}}\n")

	// By default, "help MISSPELT" would print the general help and succeed.
	root.InitDefaultHelpCmd()
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, topic []string) error {
		_, _, err := root.Find(topic)
		return err
	}
	return root
}

// addCommands lists commands under one heading of the help, in the order given.
func addCommands(root *cobra.Command, heading string, commands ...*cobra.Command) {
	cobra.EnableCommandSorting = false
	root.AddGroup(&cobra.Group{ID: heading, Title: heading})
	for _, cmd := range commands {
		cmd.GroupID = heading
	}
	root.AddCommand(commands...)
}

// execute runs the command line, reports its error and returns its exit status.
func execute(ctx context.Context, root *cobra.Command) int {
	// An error that cobra returns before a command's RunE has started is a usage error.
	started := false
	for _, cmd := range descendants(root) {
		if run := cmd.RunE; run != nil {
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				started = true
				return run(cmd, args)
			}
		}
	}
	if len(os.Args) == 1 {
		fmt.Fprint(root.ErrOrStderr(), root.Short, "\n\n", root.UsageString())
		return exitUsage
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil || isClosedPipe(err) {
		return 0
	}
	status, text := exitFailure, inCommandTerms(err.Error())
	if exit, ok := errors.AsType[*exitError](err); ok {
		status = exit.status
	} else if !started {
		status, text = exitUsage, strings.Join(strings.Fields(text), " ")
	}
	notef(cmd, "%s", text)
	if status == exitUsage {
		fmt.Fprintf(cmd.ErrOrStderr(), "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
	return status
}

func descendants(parent *cobra.Command) (all []*cobra.Command) {
	for _, cmd := range parent.Commands() {
		all = append(append(all, cmd), descendants(cmd)...)
	}
	return all
}

// exitError is an error with an exit status other than exitFailure.
type exitError struct {
	error
	status int
}

func (e *exitError) Unwrap() error { return e.error }

// usageErrorf reports a mistake in the command line.
func usageErrorf(format string, args ...any) error {
	return &exitError{fmt.Errorf(format, args...), exitUsage}
}

// notef prints a remark on standard error. It escapes control characters, so the remark is exactly one line
// even if it includes a path or text from a peer.
func notef(cmd *cobra.Command, format string, args ...any) {
	fmt.Fprintf(cmd.ErrOrStderr(), "bcrb-node: %s\n", display.Escape(fmt.Sprintf(format, args...)))
}

// errInterrupted is the cause of a context that was cancelled by a signal.
var errInterrupted = errors.New("interrupted")

// duplicateSignalWindow is how long after the first signal a second one is ignored. The command timeout(1)
// sends two at once: one to the process and one to its process group.
const duplicateSignalWindow = 100 * time.Millisecond

// signalContext returns a context that is cancelled at the first Ctrl-C, SIGTERM or SIGHUP. After that,
// another Ctrl-C or SIGTERM kills the process.
func signalContext() context.Context {
	// Catching SIGPIPE turns a closed pipe into an error from Write, so that commands can clean up.
	ignored := make(chan os.Signal, 1)
	signal.Notify(ignored, syscall.SIGPIPE)

	ctx, cancel := context.WithCancelCause(context.Background())
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // nohup makes the process ignore it
		signal.Notify(signals, syscall.SIGHUP)
		// When a terminal closes, both the terminal and its shell send a SIGHUP. The second SIGHUP must not
		// kill the process, so keep catching that signal after the signal.Stop below.
		signal.Notify(ignored, syscall.SIGHUP)
	}
	go func() {
		<-signals
		cancel(errInterrupted)
		time.Sleep(duplicateSignalWindow)
		signal.Stop(signals)
	}()
	return ctx
}
