package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

type runFlags struct {
	join                    string
	listen, announce, peers multiaddrsFlag
	mdns, relay             bool
	retain                  string
	metrics                 string
	logLevel                string
}

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the node",
		Long: `Run the node until Ctrl-C or SIGTERM. It prints the addresses at which others can
dial it, then says whom it is waiting for. Flags override the home's config.toml.`,
		Example: `  bcrb-node run --join group.toml       # the first time: hold the key ceremony
  bcrb-node run --listen /ip4/0.0.0.0/tcp/4001 --retain 10GiB
  bcrb-node run --metrics 127.0.0.1:9090`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addHomeFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.join, "join", "", "first hold the key ceremony for the group in `FILE`, unless that is done")
	flags.Var(&f.listen, "listen", "listen on `MULTIADDR` (repeatable)")
	flags.Var(&f.announce, "announce", "tell members to dial `MULTIADDR`, such as a forwarded port (repeatable)")
	flags.Var(&f.peers, "peer", "dial a member at `MULTIADDR`, which ends in /p2p/ID (repeatable)")
	flags.BoolVar(&f.mdns, "mdns", false, "find members on the local network")
	flags.BoolVar(&f.relay, "relay", false, "relay for members that cannot reach each other")
	flags.StringVar(&f.retain, "retain", "", "prune history beyond `SIZE`, such as 10GiB; 0 keeps it all")
	flags.StringVar(&f.metrics, "metrics", "", "serve /metrics, /healthz and /readyz on `HOST:PORT`")
	flags.StringVar(&f.logLevel, "log-level", "", "log at `LEVEL`: debug, info, warn or error (default $GOLOG_LOG_LEVEL, else error)")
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
	if err := setLogLevel(f.logLevel); err != nil {
		return err
	}
	var monitor *monitor
	if f.metrics != "" {
		if monitor, err = startMonitor(f.metrics); err != nil {
			return err
		}
		defer monitor.close()
		opts = append(opts, node.WithMetrics(monitor.registry))
		notef(cmd, "metrics at http://%s/metrics", monitor.addr)
	}
	report := newReporter(cmd)
	if f.join != "" {
		opts = append(opts, node.WithJoin(f.join), node.WithJoinProgress(report.ceremony))
	}

	n, err := node.Open(cmd.Context(), dir, opts...)
	if errors.Is(err, context.Canceled) && cmd.Context().Err() != nil {
		notef(cmd, "stopped; the same command carries on from here")
		return nil
	}
	if err != nil {
		return err
	}
	if monitor != nil {
		monitor.node.Store(n)
	}
	return serve(cmd, n, dir, report)
}

// options holds only the flags that were given, so that config.toml decides the rest.
func (f *runFlags) options(cmd *cobra.Command) ([]node.Option, error) {
	for _, name := range []string{"join", "metrics"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed && flag.Value.String() == "" {
			return nil, usageErrorf("--%s is empty", name)
		}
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
	return opts, nil
}

// serve runs n until a signal or its own failure stops it, and closes it.
func serve(cmd *cobra.Command, n *node.Node, dir string, report *reporter) error {
	limitMemory(len(n.Status().Members))
	server, err := api.Serve(n, dir)
	if err != nil {
		_ = n.Close() // err is the one to report
		return err
	}
	report.watch(cmd.Context(), n)

	failure := n.Err()
	closeErr := errors.Join(server.Close(), n.Close())
	switch {
	case failure != nil:
		return fmt.Errorf("the node stopped: %w", failure)
	case closeErr != nil:
		return fmt.Errorf("closing the node: %w", closeErr)
	}
	notef(cmd, "stopped")
	return nil
}

// The soft limit on Go's memory leaves room, in 256 MiB, for the program's code
// and the store's caches. Beyond 16 members each one brings its own buffers.
const (
	memoryLimit     = 160 << 20
	memoryPerMember = 10 << 20
)

func limitMemory(members int) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(max(memoryLimit, int64(members)*memoryPerMember))
	}
}
