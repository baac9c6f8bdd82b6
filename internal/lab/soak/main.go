//go:build unix

// Soak keeps a group of real processes under load while it kills them, freezes them
// and cuts their connections, and then audits the outcome. scripts/soak.sh runs it.
// With -changes it changes the members, and aims its kills at the steps of each change.
// For scripts/upgrade-test.sh it upgrades the group, and then changes it.
package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"time"
)

type settings struct {
	binary, release    string
	nodes, kills, rate int
	changes            int
	duration           time.Duration
	seed               uint64
}

// binaries returns the one that the group starts on, and then any that it moves to.
func (s settings) binaries() []string {
	if s.release == "" {
		return []string{s.binary}
	}
	return []string{s.release, s.binary}
}

func main() {
	var cfg settings
	flag.StringVar(&cfg.binary, "binary", "bcrb-node", "the command to test")
	flag.StringVar(&cfg.release, "upgrade-from", "", "start on this older command, and upgrade the members before any changes")
	flag.IntVar(&cfg.nodes, "nodes", 4, "members")
	flag.DurationVar(&cfg.duration, "duration", time.Minute, "run at least this long, unless -changes is given")
	flag.IntVar(&cfg.changes, "changes", 0, fmt.Sprintf("make at least this many changes of members; %d make one of each kind", len(kinds)))
	flag.IntVar(&cfg.kills, "kills", 10, "run until at least this many processes have been killed")
	flag.IntVar(&cfg.rate, "rate", 20, "about how many batches a second the group is offered")
	flag.Uint64Var(&cfg.seed, "seed", rand.Uint64N(1e6), "picks the blows, though not what they hit; random by default")
	flag.Parse()
	if flag.NArg() > 0 || cfg.nodes < 1 || cfg.rate < 1 {
		fmt.Fprintln(os.Stderr, "soak takes only flags, and -nodes and -rate must be at least 1; see -help")
		os.Exit(2)
	}
	if cfg.release != "" && cfg.nodes < 2 {
		fmt.Fprintln(os.Stderr, "-upgrade-from needs at least 2 nodes, or no message can be kept pending")
		os.Exit(2)
	}
	if cfg.changes > 0 && cfg.nodes < 4 {
		fmt.Fprintln(os.Stderr, "-changes needs at least 4 nodes, or no epoch can end without one of them")
		os.Exit(2)
	}
	if err := runInTemp(cfg); err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func runInTemp(cfg settings) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "bcrb-soak-")
	if err != nil {
		return err
	}
	fmt.Printf("%d members, seed %d\n", cfg.nodes, cfg.seed)
	if err := run(ctx, cfg, dir); err != nil {
		return fmt.Errorf("%w\nthe homes and logs are in %s", err, dir)
	}
	return os.RemoveAll(dir)
}
