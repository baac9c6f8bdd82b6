//go:build unix

// Drill tries the promises of idempotency keys and cursors, with the commands that users
// run, on a group of real processes. scripts/drill.sh runs it.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

var (
	binary   = flag.String("binary", "bcrb-node", "the command to test")
	kills    = flag.Int("kills", 200, "retry: kill the publisher and its node at least this often")
	moves    = flag.Int("moves", 200, "move: move the consumer at least this often")
	messages = flag.Int("messages", 10_000_000, "seek: the length of the history")
)

var drills = map[string]func(context.Context, *group) error{"retry": retry, "move": move, "seek": seek}

func main() {
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "Usage: scripts/drill.sh [FLAG]... retry|move|seek...")
		flag.PrintDefaults()
	}
	flag.Parse()
	valid := flag.NArg() > 0 && min(*kills, *moves, *messages) > 0
	for _, name := range flag.Args() {
		valid = valid && drills[name] != nil
	}
	if !valid {
		flag.Usage()
		os.Exit(2)
	}
	for _, name := range flag.Args() {
		if err := run(name); err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
			os.Exit(1)
		}
	}
}

func run(name string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "bcrb-drill-")
	if err != nil {
		return err
	}
	began := time.Now()
	fmt.Println(name)
	if err := withGroup(ctx, dir, drills[name]); err != nil {
		return fmt.Errorf("%w\nthe homes and logs are in %s", err, dir)
	}
	fmt.Printf("  passed in %v\n", time.Since(began).Round(time.Second))
	return os.RemoveAll(dir)
}
