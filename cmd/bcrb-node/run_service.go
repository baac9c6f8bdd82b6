package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

// This file has what the commands run and replica share: their flags, and the process around their node.

type serviceFlags struct {
	retain, metrics, logLevel string
	api                       apiFlags
}

func (f *serviceFlags) addTo(flags *pflag.FlagSet) {
	flags.StringVar(&f.retain, "retain", "", "prune history beyond `SIZE`, such as 10GiB; 0 keeps it all")
	flags.StringVar(&f.metrics, "metrics", "", "serve /metrics, /healthz and /readyz on `HOST:PORT`")
	f.api.addTo(flags)
	flags.StringVar(&f.logLevel, "log-level", "", "log at `LEVEL`: debug, info, warn or error (default $GOLOG_LOG_LEVEL, else config.toml, else error)")
}

// options checks the flags. It returns node options only for those that were given, so that config.toml decides
// the rest.
func (f *serviceFlags) options(cmd *cobra.Command) (opts []node.Option, _ error) {
	if cmd.Flags().Changed("metrics") && f.metrics == "" {
		return nil, usageErrorf("--metrics is empty")
	}
	if _, _, err := net.SplitHostPort(f.metrics); f.metrics != "" && err != nil {
		return nil, usageErrorf("--metrics is %q; give HOST:PORT, such as %s", f.metrics, home.MetricsExample)
	}
	if f.logLevel != "" {
		level, err := home.ParseLogLevel(f.logLevel)
		if err != nil {
			return nil, usageErrorf("--log-level: %w", err)
		}
		f.logLevel = level
	}
	if cmd.Flags().Changed("retain") {
		size, err := home.ParseSize(f.retain)
		if err != nil {
			return nil, usageErrorf("--retain: %w", err)
		}
		if size != 0 && size < node.MinRetain {
			return nil, usageErrorf("--retain is %s; give at least %s, or 0 to keep everything", display.Size(size), display.Size(node.MinRetain))
		}
		opts = append(opts, node.WithRetain(size))
	}
	return opts, f.api.check(cmd.Flags())
}

// A runningNode is a member's node or a replica.
type runningNode interface {
	Status() node.Status
	Err() error
	Close() error
}

// A runner holds the parts of the process that have been started so far.
type runner struct {
	cmd     *cobra.Command
	dir     string
	lock    *node.HomeLock
	server  *server.Standby // nil until the server listens
	monitor *monitor        // nil without metrics
	node    runningNode     // nil until the node is open
}

// serve locks the home, starts the servers, and calls run. run opens the node, and reports on it until the node
// stops or the context ends. serve returns the error that stopped the node or kept it from opening.
func (f *serviceFlags) serve(cmd *cobra.Command, dir string, lockHome func(string) (*node.HomeLock, error), run func(context.Context, *runner) error) error {
	if stdout := fileOf(cmd.OutOrStdout()); stdout != nil {
		cmd.SetOut(newLossyOutput(stdout)) // a node must not block if nobody reads its output
	}
	// Lock the home first. Without the lock, the socket and the stop note may belong to another node.
	lock, err := lockHome(dir)
	if err != nil {
		return err
	}
	defer lock.Close()

	ctx, r := cmd.Context(), &runner{cmd: cmd, dir: dir, lock: lock}
	failure := f.startServers(r)
	if failure == nil {
		failure = run(ctx, r)
	}
	if errors.Is(failure, context.Canceled) && ctx.Err() != nil {
		failure = nil // a signal came while the node was opening
	}
	return r.stop(withCommandAdvice(failure)) // reword it now, because clients show it as it is
}

func (f *serviceFlags) startServers(r *runner) error {
	config, err := home.ReadConfig(r.dir)
	if err != nil {
		return err
	}
	if err := setLogLevel(f.logLevel, config); err != nil {
		return err
	}
	if address := cmp.Or(f.metrics, config.Metrics); address != "" {
		if r.monitor, err = startMonitor(address); err != nil {
			return err
		}
		notef(r.cmd, "metrics at http://%s/metrics", r.monitor.addr)
	}
	if err := r.listen(f.api, config.API); err != nil {
		return err
	}
	if key := cmp.Or(f.api.KeyFile, config.API.Within(r.dir).KeyFile); key != "" {
		home.WarnIfPublic(key)
	}
	return nil
}

// nodeOptions returns the options that connect a node to the servers.
func (r *runner) nodeOptions() []node.Option {
	if r.monitor == nil {
		return nil
	}
	return []node.Option{node.WithMetrics(r.monitor.ofNode)}
}

func (r *runner) setNode(n runningNode) {
	limitMemory(n.Status())
	if r.node = n; r.monitor != nil {
		r.monitor.node.Store(&n)
	}
}

// stop tells the clients of any failure, and closes everything.
func (r *runner) stop(failure error) error {
	if r.monitor != nil {
		defer r.monitor.close()
	}
	if r.server == nil {
		// There is no server to write the note, from which other commands learn the cause.
		home.NewStopNote(r.dir).Close(failure)
		return failure
	}
	r.server.Fail(failure)
	closeErr := r.server.Close()
	if r.node != nil {
		closeErr = errors.Join(closeErr, r.node.Close())
	}
	switch {
	case failure != nil && r.node == nil:
		return failure
	case failure != nil:
		return fmt.Errorf("the node stopped: %w", failure)
	case closeErr != nil:
		return fmt.Errorf("closing the node: %w", closeErr)
	case r.node == nil:
		notef(r.cmd, "stopped; the same command carries on from here")
	default:
		notef(r.cmd, "stopped")
	}
	return nil
}

// The process is meant to fit in 256 MiB. memoryLimit, the soft limit on Go's memory, leaves the rest of that
// for the program's code and the store's caches. Each member needs its own buffers, so the limit grows in
// groups of more than 16.
const (
	memoryLimit     = 160 << 20
	memoryPerMember = 10 << 20
)

func limitMemory(status node.Status) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(max(memoryLimit, int64(len(status.Members))*memoryPerMember))
	}
}
