package main

import (
	"context"

	"github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

type runFlags struct {
	serviceFlags
	join                    string
	listen, announce, peers multiaddrsFlag
	mdns, relay             bool
	memberRate              string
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
	flags.StringVar(&f.memberRate, "member-rate", "", "hold back a member that sends more than `RATE`, such as 1MiB/s; 0 is no limit")
	f.addTo(flags)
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
	return f.serve(cmd, dir, node.LockHome, func(ctx context.Context, r *runner) error {
		report := newReporter(cmd)
		onCeremony := func(p node.JoinProgress) {
			r.server.SetJoinProgress(p)
			report.ceremony(dir, p)
		}
		opts = append(opts, node.WithJoinProgress(onCeremony), node.WithMigrationProgress(report.migration))
		if f.join != "" {
			opts = append(opts, node.WithJoin(f.join))
		}
		n, err := r.lock.Open(ctx, append(opts, r.nodeOptions()...)...)
		report.progress.clear()
		if err != nil {
			return err
		}
		r.server.SetNode(n)
		r.setNode(n)
		report.watch(ctx, n, limitMemory)
		return n.Err()
	})
}

// options returns node options only for the flags that were given, so that config.toml decides the rest.
func (f *runFlags) options(cmd *cobra.Command) ([]node.Option, error) {
	if cmd.Flags().Changed("join") && f.join == "" {
		return nil, usageErrorf("--join is empty")
	}
	opts, err := f.serviceFlags.options(cmd)
	if err != nil {
		return nil, err
	}
	for _, addr := range f.peers {
		if _, err := addr.ValueForProtocol(multiaddr.P_P2P); err != nil {
			return nil, usageErrorf("--peer %s does not end in /p2p/ID; use an address that the member's run prints", addr)
		}
	}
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
	if cmd.Flags().Changed("member-rate") {
		rate, err := home.ParseRate(f.memberRate)
		if err != nil {
			return nil, usageErrorf("--member-rate: %w", err)
		}
		opts = append(opts, node.WithMemberRate(rate))
	}
	return opts, nil
}
