package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

type runFlags struct {
	join                    string
	listen, announce, peers multiaddrsFlag
	mdns, relay             bool
	retain, memberRate      string
	metrics                 string
	logLevel                string
	api                     apiFlags
}

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the node",
		Long: `Run the node until Ctrl-C, SIGTERM or SIGHUP. It prints the addresses at which others
can dial it, then says whom it is waiting for. Flags override the home's config.toml.`,
		Example: `  bcrb-node run --join group.toml       # the first time: hold the key ceremony
  bcrb-node run --join next.toml        # as a newcomer, with the file that change wrote
  bcrb-node run --listen /ip4/0.0.0.0/tcp/4001 --retain 10GiB
  bcrb-node run --metrics 127.0.0.1:9090
  bcrb-node run --api :8470 --api-cert cert.pem --api-key key.pem`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addHomeFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.join, "join", "", "first join the group or the proposal in `FILE`, by its key ceremony, unless that is done")
	flags.Var(&f.listen, "listen", "listen on `MULTIADDR` (repeatable)")
	flags.Var(&f.announce, "announce", "tell members to dial `MULTIADDR`, such as a forwarded port (repeatable)")
	flags.Var(&f.peers, "peer", "dial a member at `MULTIADDR`, which ends in /p2p/ID (repeatable)")
	flags.BoolVar(&f.mdns, "mdns", false, "find members on the local network")
	flags.BoolVar(&f.relay, "relay", false, "relay for members that cannot reach each other")
	flags.StringVar(&f.retain, "retain", "", "prune history beyond `SIZE`, such as 10GiB; 0 keeps it all")
	flags.StringVar(&f.memberRate, "member-rate", "", "hold back a member that sends more than `RATE`, such as 1MiB/s; 0 is no limit")
	flags.StringVar(&f.metrics, "metrics", "", "serve /metrics, /healthz and /readyz on `HOST:PORT`")
	f.api.addTo(flags)
	flags.StringVar(&f.logLevel, "log-level", "", "log at `LEVEL`: debug, info, warn or error (default $GOLOG_LOG_LEVEL, else config.toml, else error)")
	return cmd
}

func (f *runFlags) run(cmd *cobra.Command) error {
	dir, err := homeDir(cmd)
	if err != nil {
		return err
	}
	opts, err := f.options(cmd)
	if err != nil {
		return err
	}
	if err := f.api.check(cmd.Flags()); err != nil {
		return err
	}
	if stdout := fileOf(cmd.OutOrStdout()); stdout != nil {
		cmd.SetOut(newLossyOutput(stdout)) // a node must not block if nobody reads its output
	}
	// Lock the home first. This command replaces the home's socket and its stop note, the file that says why
	// the last run failed. Without the lock, those files might belong to another node that is still running.
	lock, err := node.LockHome(dir)
	if err != nil {
		return err
	}
	defer lock.Close()

	r := &runner{cmd: cmd, dir: dir, lock: lock, report: newReporter(cmd)}
	failure := f.openAndWatch(cmd.Context(), r, opts)
	failure = withCommandAdvice(failure) // reword it before the clients get it, since they show it unchanged
	return r.stop(failure)
}

// A runner holds the parts of "bcrb-node run" that have been started so far.
type runner struct {
	cmd     *cobra.Command
	dir     string
	lock    *node.HomeLock
	server  *server.Standby // nil until the server listens
	report  *reporter
	monitor *monitor   // nil without metrics
	node    *node.Node // nil until the node is open
}

// openAndWatch opens the node, and reports on it until it stops. It returns nil after a signal, and otherwise
// the error that stopped the node or kept it from opening.
func (f *runFlags) openAndWatch(ctx context.Context, r *runner, opts []node.Option) error {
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
		opts = append(opts, node.WithMetrics(r.monitor.ofNode))
		notef(r.cmd, "metrics at http://%s/metrics", r.monitor.addr)
	}
	if err := r.listen(f.api, config.API); err != nil {
		return err
	}
	if key := cmp.Or(f.api.KeyFile, config.API.Within(r.dir).KeyFile); key != "" {
		home.WarnIfPublic(key)
	}
	if f.join != "" {
		opts = append(opts, node.WithJoin(f.join))
	}
	opts = append(opts, node.WithJoinProgress(r.onCeremony), node.WithMigrationProgress(r.report.migration))

	r.node, err = r.lock.Open(ctx, opts...)
	r.report.progress.clear()
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		return nil
	}
	if err != nil {
		return err
	}
	limitMemory(r.node.Status())
	r.server.SetNode(r.node)
	if r.monitor != nil {
		r.monitor.node.Store(r.node)
	}
	r.report.watch(ctx, r.node, limitMemory)
	return r.node.Err()
}

func (r *runner) onCeremony(p node.JoinProgress) {
	r.server.SetJoinProgress(p)
	r.report.ceremony(r.dir, p)
}

// stop tells the clients of any failure, and closes everything.
func (r *runner) stop(failure error) error {
	if r.monitor != nil {
		defer r.monitor.close()
	}
	if r.server == nil {
		// Save the failure in the home, so that other commands can say why the node is not running. Usually
		// the server does that, but it has not started.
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

// options returns node options only for the flags that were given, so that config.toml decides the rest.
func (f *runFlags) options(cmd *cobra.Command) ([]node.Option, error) {
	for _, name := range []string{"join", "metrics"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed && flag.Value.String() == "" {
			return nil, usageErrorf("--%s is empty", name)
		}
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
	for _, addr := range f.peers {
		if _, err := addr.ValueForProtocol(multiaddr.P_P2P); err != nil {
			return nil, usageErrorf("--peer %s does not end in /p2p/ID; use an address that the member's run prints", addr)
		}
	}
	var opts []node.Option
	add := func(flag string, opt node.Option) {
		if cmd.Flags().Changed(flag) {
			opts = append(opts, opt)
		}
	}
	add("listen", node.WithListenAddrs(f.listen...))
	add("announce", node.WithAnnounceAddrs(f.announce...))
	add("peer", node.WithPeers(f.peers...))
	add("mdns", node.WithMDNS(f.mdns))
	add("relay", node.WithRelay(f.relay))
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
	if cmd.Flags().Changed("member-rate") {
		rate, err := home.ParseRate(f.memberRate)
		if err != nil {
			return nil, usageErrorf("--member-rate: %w", err)
		}
		opts = append(opts, node.WithMemberRate(rate))
	}
	return opts, nil
}

// The process is meant to fit in 256 MiB. memoryLimit, the soft limit on Go's memory, leaves the rest of the
// 256 MiB for the program's code and the store's caches. The node needs buffers for each member, so in a group
// of more than 16 members the limit is memoryPerMember for each member instead.
const (
	memoryLimit     = 160 << 20
	memoryPerMember = 10 << 20
)

func limitMemory(status node.Status) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(max(memoryLimit, int64(len(status.Members))*memoryPerMember))
	}
}
