package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/cmd/bcrb-node/internal/demo"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node/server"
)

type demoFlags struct {
	nodes  int
	attack string
	keep   bool
	order  keys.Order
}

func newDemoCommand() *cobra.Command {
	f := demoFlags{order: keys.CausalOrder}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a real group on this machine and check the outcome",
		Long: `Start a group of real nodes on loopback, in a temporary folder, and play a short
conversation in which one member stops and comes back. Check agreement and causal
order against what each member delivered. Then replace a member, with a real key
ceremony, check again, and clean up.

With --attack, the last member misbehaves instead. The demo tells what it tried and
what the others saw, and fails if it never got under way or a promise was broken.`,
		Example: `  bcrb-node demo
  bcrb-node demo --nodes 7
  bcrb-node demo --order total
  bcrb-node demo --attack front-run
  bcrb-node demo --order total --attack front-run
  bcrb-node demo --keep      # then chat, publish and tail from other terminals`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	cmd.Flags().IntVar(&f.nodes, "nodes", 4, "run `N` members")
	addOrderFlag(cmd, &f.order, newGroupOrderUsage)
	cmd.Flags().StringVar(&f.attack, "attack", "", "have one member try `NAME`: "+strings.Join(demo.Attacks(), ", "))
	// This fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("attack", cobra.FixedCompletions(demo.Attacks(), cobra.ShellCompDirectiveNoFileComp))
	cmd.Flags().BoolVar(&f.keep, "keep", false, "leave the group running until Ctrl-C, and print commands to try on it")
	return cmd
}

func (f *demoFlags) run(cmd *cobra.Command) (err error) {
	if err := checkNodes(f.nodes, f.order); err != nil {
		return err
	}
	play, err := f.chooseDemo(cmd.Flags().Changed("attack"))
	if err != nil {
		return err
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()

	dir, err := os.MkdirTemp("", "bcrb-demo-")
	if err != nil {
		return fmt.Errorf("%w; set TMPDIR to a folder that you can write to", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	group, err := localgroup.NewWithOrder(dir, f.nodes, f.order)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, group.Close()) }()

	if err := play(ctx, group, out); err != nil || !f.keep {
		return err
	}
	return keepGroup(ctx, group, dir, out)
}

func (f *demoFlags) chooseDemo(attacked bool) (func(context.Context, *localgroup.Group, io.Writer) error, error) {
	switch {
	case !attacked:
		return demo.Run, nil
	case !slices.Contains(demo.Attacks(), f.attack):
		return nil, usageErrorf("--attack is %q; choose from %s", f.attack, strings.Join(demo.Attacks(), ", "))
	case f.nodes < demo.MinAttackSize:
		return nil, usageErrorf("--attack needs --nodes %d or more; a smaller group tolerates no fault", demo.MinAttackSize)
	}
	return func(ctx context.Context, g *localgroup.Group, out io.Writer) error {
		return demo.RunAttack(ctx, g, f.attack, out)
	}, nil
}

// keepGroup serves every running member's socket until ctx ends or a node fails.
func keepGroup(ctx context.Context, group *localgroup.Group, dir string, out io.Writer) error {
	members, running := errgroup.WithContext(ctx)
	running, stop := context.WithCancel(running)
	defer stop()
	var homes []string
	for i := range group.Size() {
		n := group.Node(i)
		if n == nil {
			continue
		}
		s, err := server.Serve(n)
		if err != nil {
			stop()
			return errors.Join(err, members.Wait())
		}
		homes = append(homes, group.Home(i))
		members.Go(func() error {
			select {
			case <-running.Done():
				return s.Close()
			case <-n.Done():
				return errors.Join(fmt.Errorf("%s stopped: %w", group.Name(i), n.Err()), s.Close())
			}
		})
	}
	if err := suggestCommands(out, ownCommand(dir), homes); err != nil {
		stop()
		_ = members.Wait() // the failure to print is the one to report
		return err
	}
	return members.Wait()
}

func suggestCommands(out io.Writer, command string, homes []string) error {
	first, second := shellQuote(homes[0]), shellQuote(homes[1%len(homes)])
	_, err := fmt.Fprintf(out, `
The group is still running. Try these in other terminals:

  %[1]s chat --home %[2]s
  %[1]s chat --home %[3]s
  %[1]s publish --home %[2]s hello
  %[1]s tail --home %[3]s
  %[1]s status --home %[2]s

Ctrl-C here stops the group and removes its folder.
`, command, first, second)
	return err
}

// ownCommand returns a shell word that runs this very program from any folder.
func ownCommand(dir string) string {
	const name = "bcrb-node"
	path, err := os.Executable()
	if err != nil {
		return name
	}
	if found, err := exec.LookPath(name); err == nil && isSameFile(found, path) {
		return name
	}
	// Under "go run" the executable's path is too long to read, so make a symbolic link to the executable in
	// dir, and return the link's path.
	if link := filepath.Join(dir, filepath.Base(path)); strings.Contains(path, "go-build") && os.Symlink(path, link) == nil {
		path = link
	}
	return shellQuote(path)
}

func isSameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
