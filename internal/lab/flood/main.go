//go:build linux

// Command flood measures what one faulty member of four can do to the memory and
// throughput of the other three, which run as processes. Use scripts/flood.sh.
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

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	maxResident = 256 << 20
	minShare    = 1.0 / 3
	// minKeptUp is how much of the others' deliveries the victim must have made.
	minKeptUp = 0.95
)

// A trial is one fresh group under load.
type trial struct {
	name       string
	behaviours []adversary.Behaviour
	publishes  [][]byte // a batch that the fourth member sends as fast as it can
	lawful     bool     // it breaks no rule, so no share of the throughput is promised
}

func attack(name string, b adversary.Behaviour) trial {
	return trial{name: name, behaviours: []adversary.Behaviour{b}}
}

var (
	usual    = trial{name: "usual"}
	withhold = trial{name: "withhold", publishes: slices.Repeat([][]byte{make([]byte, messageSize)}, callers*callSize), behaviours: []adversary.Behaviour{
		adversary.Withhold{From: []string{"node3"}, Kinds: []protocol.Kind{protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack}},
	}}
	attacks = []trial{
		attack("far-slots", adversary.FarSlots{}),
		attack("repeats", adversary.Repeats{}),
		attack("stuck-acks", adversary.StuckAcks{}),
		attack("repair", adversary.RepairRequests{}),
		attack("hang-ups", adversary.HangUps{}),
		attack("chatter", adversary.Chatter{}),
		attack("flood", adversary.Flood{}),
		withhold,
		{name: "hog", publishes: [][]byte{make([]byte, node.MaxMessageSize)}, lawful: true},
	}
)

func main() {
	var names []string
	for _, t := range attacks {
		names = append(names, t.name)
	}
	binary := flag.String("binary", "bcrb-node", "the `program` that runs the correct members")
	duration := flag.Duration("duration", 8*time.Second, "how long each attack lasts")
	only := flag.String("only", strings.Join(names, ","), "the `attacks` to run")
	flag.Parse()

	trials := []trial{usual}
	for name := range strings.SplitSeq(*only, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			exit(2, fmt.Errorf("no attack is called %q; choose from %s", name, strings.Join(names, ",")))
		}
		trials = append(trials, attacks[i])
	}
	if *duration < time.Second || flag.NArg() > 0 {
		exit(2, errors.New("give a --duration of 1s or more, and no arguments; see --help"))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, *binary, trials, *duration)
	stop()
	if err != nil {
		exit(1, err)
	}
}

func exit(status int, err error) {
	fmt.Fprintln(os.Stderr, "flood:", err)
	os.Exit(status)
}

func run(ctx context.Context, binary string, trials []trial, duration time.Duration) error {
	fmt.Println("| Attack | Correct senders' messages/s | Of usual | Peak RSS | Slowest member | Faults counted |")
	fmt.Println("|---|---:|---:|---:|---:|---:|")
	var base result
	var missed []error
	for i, t := range trials {
		r, err := measure(ctx, binary, t, duration)
		if err != nil {
			return fmt.Errorf("%s: %w", t.name, err)
		}
		if i == 0 {
			base = r
		}
		share := r.rate / base.rate
		fmt.Printf("| %s | %.0f | %.0f%% | %d MiB | %.1f%% | %d |\n", t.name, r.rate, 100*share, r.resident>>20, 100*r.keptUp, r.faults)
		if r.resident >= maxResident {
			missed = append(missed, fmt.Errorf("%s: a member reached %d MiB", t.name, r.resident>>20))
		}
		if t.lawful {
			continue
		}
		if share < minShare {
			missed = append(missed, fmt.Errorf("%s: throughput fell to %.0f%% of the usual", t.name, 100*share))
		}
		if r.keptUp < minKeptUp {
			missed = append(missed, fmt.Errorf("%s: one member delivered only %.0f%% of what another did", t.name, 100*r.keptUp))
		}
	}
	return errors.Join(missed...)
}
