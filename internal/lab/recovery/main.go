//go:build linux

// Recovery measures how real processes catch up, restart, prune, reconnect and change
// members, and fails if a figure misses its target. scripts/recovery.sh runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/delay"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

var (
	binary     = flag.String("binary", "bcrb-node", "the command to measure")
	messages   = flag.Int("messages", 1_000_000, "how many messages are missed in catchup; history and newcomer have ten times as many")
	batchSize  = flag.Int("batch", 1000, "messages in each call to publish")
	retain     = flag.Int64("retain", 64, "the setting for the part of that name, in `MiB`")
	reconnects = flag.Int("reconnections", 1000, "how many to watch")
	pauses     = flag.Int("pauses", 3, "how many replacements to time in each case")
	changes    = flag.Int("changes", 100, "how many changes of members to watch in level")
)

type part struct {
	name    string
	size    int
	measure func(*trial, context.Context) error
}

var parts = []part{
	{"catchup", 4, (*trial).catchUp},
	{"history", 4, (*trial).history},
	{"retain", 4, (*trial).retain},
	{"reconnect", 4, (*trial).reconnect},
	{"pause", 4, pauseWithin(time.Second, 0)},
	{"pause-16", 16, pauseWithin(5*time.Second, 0)},
	{"pause-far", 4, pauseWithin(2*time.Second, 50*time.Millisecond)},
	{"newcomer", 4, (*trial).newcomer},
	{"level", 4, (*trial).level},
}

func main() {
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, "Usage: scripts/recovery.sh [FLAG]...")
		for _, p := range parts {
			fmt.Fprintf(os.Stderr, " [%s]", p.name)
		}
		fmt.Fprintln(os.Stderr)
		flag.PrintDefaults()
	}
	flag.Parse()
	chosen := slices.DeleteFunc(slices.Clone(parts), func(p part) bool { return flag.NArg() > 0 && !slices.Contains(flag.Args(), p.name) })
	if len(chosen) < flag.NArg() || min(*messages, *batchSize, int(*retain), *reconnects, *pauses, *changes) < 1 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := 0
	for _, p := range chosen {
		if err := run(ctx, p); err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", p.name, err)
			status = 1
		}
	}
	stop()
	os.Exit(status)
}

// A trial is one part's own group.
type trial struct {
	dir      string
	fail     func(error)
	members  []*rig.Member // oldest first
	embedded []approver    // members that run in this process instead
	recruits int
	proxy    *delay.Proxy // nil unless links are delayed
	missed   bool
}

func run(ctx context.Context, p part) error {
	dir, err := os.MkdirTemp("", "bcrb-recovery-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	t := &trial{dir: dir, fail: fail}
	if t.members, err = rig.New(ctx, *binary, dir, p.size, fail); err != nil {
		return err
	}
	defer func() { rig.Kill(t.members...) }()
	load, _ := os.ReadFile("/proc/loadavg") // only for the reader
	fmt.Printf("%s (load average %s)\n", p.name, strings.SplitN(string(load), " ", 2)[0])
	err = p.measure(t, ctx)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err == nil && t.missed:
		return errors.New("a target was missed")
	}
	return err
}

// report prints a figure, and whether it met its target.
func (t *trial) report(met bool, format string, args ...any) {
	verdict := "ok  "
	if !met {
		verdict, t.missed = "MISS", true
	}
	fmt.Printf("  %s  %s\n", verdict, fmt.Sprintf(format, args...))
}

func mib(bytes int64) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }

func since(t time.Time) time.Duration { return time.Since(t).Round(time.Millisecond) }
