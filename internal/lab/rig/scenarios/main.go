//go:build linux

// Command scenarios runs the tests and measurements that need real processes. It kills members with kill -9,
// upgrades groups from earlier releases, and measures time and memory. Run it with scripts/rig.sh.
package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

var (
	binary     = flag.String("binary", "bcrb-node", "the command to test")
	releases   = flag.String("releases", "", "upgrade: the releases' commands, separated as in $PATH")
	seed       = flag.Uint64("seed", rand.Uint64N(1e6), "picks the load and the faults, though not their timing; random by default")
	nodes      = flag.Int("nodes", 4, "kill, upgrade, blocks: the number of members, at least 4 except for blocks")
	rate       = flag.Int("rate", 20, "kill, upgrade: about how many batches a second the group is offered")
	kills      = flag.Int("kills", 10, "kill: kill at least this many processes")
	duration   = flag.Duration("duration", time.Minute, "kill: run at least this long")
	messages   = flag.Int("messages", 1_000_000, "catchup: how many messages are missed; history and newcomer have ten times as many")
	blocks     = flag.Int("blocks", 1_000_000, "blocks: how many blocks are made; blocks-missed has a tenth as many")
	retainMiB  = flag.Int64("retain", 64, "retain: that setting, in `MiB`")
	pauses     = flag.Int("pauses", 3, "pause: how many replacements to time in each case")
	epochs     = flag.Int("epochs", 100, "level: how many changes of members to watch")
	attackTime = flag.Duration("attack-time", 20*time.Second, "flood: how long each attack lasts")
	only       = flag.String("attacks", "", "flood: run only these `NAME,...`")
)

type scenario struct {
	name, about string
	run         func(context.Context)
}

var scenarios = []scenario{
	{"kill", "kills and freezes members under load", func(ctx context.Context) { setup{size: *nodes}.of(killAndFreeze)(ctx) }},
	{"upgrade", "moves each release's group to this build under load, then changes its members", upgrade},
	{"catchup", "times a member that has missed many messages", setup{size: 4}.of(catchUp)},
	{"history", "measures memory, restarting and seeking in a long history; needs 11 GB in $TMPDIR", setup{size: 4}.of(longHistory)},
	{"retain", "measures disk use with pruning", setup{size: 4}.of(retain)},
	{"newcomer", "times the copying of a long history; needs 30 GB in $TMPDIR", setup{size: 4}.of(copyHistory)},
	{"pause", "times how long a change of members delays messages", setup{size: 4}.of(pauseWithin(time.Second))},
	{"pause-16", "the same with 16 members", setup{size: 16}.of(pauseWithin(5 * time.Second))},
	{"pause-far", "the same with 50 ms links", setup{size: 4, delay: 50 * time.Millisecond}.of(pauseWithin(2 * time.Second))},
	{"blocks", "measures memory and disk use over many blocks of an ordered group; takes hours", func(ctx context.Context) {
		setup{size: *nodes, ordered: true}.of(manyBlocks)(ctx)
	}},
	{"blocks-missed", "times a member that has missed many blocks, while the load goes on", setup{size: 4, ordered: true}.of(missBlocks)},
	{"blocks-outage", "times an ordered group's messages while a member is killed or frozen", setup{size: 4, ordered: true}.of(outages)},
	{"level", "looks for leaks across changes of members", setup{size: 4}.of(findLeaks)},
	{"flood", "measures throughput and memory beside one faulty member", flood},
}

func main() {
	flag.Usage = usage
	flag.Parse()
	chosen := slices.DeleteFunc(slices.Clone(scenarios), func(s scenario) bool { return !slices.Contains(flag.Args(), s.name) })
	smallest := min(*nodes, *rate, *messages, *blocks, int(*retainMiB), *pauses, *epochs, int(attackTime.Seconds()))
	if len(chosen) == 0 || len(chosen) < flag.NArg() || *nodes < 4 && !slices.Equal(flag.Args(), []string{"blocks"}) || smallest < 1 {
		usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := 0
	for _, s := range chosen {
		load, _ := os.ReadFile("/proc/loadavg") // only for the reader
		fmt.Printf("%s (seed %d, load average %s)\n", s.name, *seed, strings.SplitN(string(load), " ", 2)[0])
		began := time.Now()
		if err := catch(func() { s.run(ctx) }); err != nil {
			fmt.Fprintf(os.Stderr, "%s failed: %v\n", s.name, err)
			status = 1
		} else {
			note("took %v", since(began))
		}
	}
	stop()
	if missedTarget {
		fmt.Fprintln(os.Stderr, "a target was missed")
		status = 1
	}
	os.Exit(status)
}

func usage() {
	fmt.Fprint(os.Stderr, "Usage: scripts/rig.sh [FLAG]... SCENARIO...\n\n")
	for _, s := range scenarios {
		fmt.Fprintf(os.Stderr, "  %-14s %s\n", s.name, s.about)
	}
	fmt.Fprintln(os.Stderr, "\nFlags, of which all counts but -kills must be positive:")
	flag.PrintDefaults()
}
