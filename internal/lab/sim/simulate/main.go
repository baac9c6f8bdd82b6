// Command simulate runs the simulator; scripts/simulate.sh builds and starts it.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"runtime/debug"
	"time"
)

const usage = `Usage:
  scripts/simulate.sh [--first SEED] [--count N]   run seeds on all cores
  scripts/simulate.sh --replay SEED [--full]       run one seed and print its trace
  scripts/simulate.sh --changes ...                either of those, with changes of members
  scripts/simulate.sh --compare [--first SEED] [--count N]
                                                   measure against two other protocols
`

// The exit statuses.
const (
	passed = iota
	faultFound
	wrongUsage
)

func main() {
	// Seeds leave much garbage and keep next to nothing; --compare keeps much more.
	debug.SetGCPercent(800)
	debug.SetMemoryLimit(1 << 30)
	os.Exit(run(os.Args[1:], os.Stdout, os.Stderr))
}

type options struct {
	first, count, seed    uint64
	replay, full, compare bool
	changes               bool
}

func parse(args []string) (o options, err error) {
	flags := flag.NewFlagSet("simulate", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.Uint64Var(&o.first, "first", 1, "")
	flags.Uint64Var(&o.count, "count", 1000, "")
	flags.Uint64Var(&o.seed, "replay", 0, "")
	flags.BoolVar(&o.full, "full", false, "")
	flags.BoolVar(&o.compare, "compare", false, "")
	flags.BoolVar(&o.changes, "changes", false, "")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	given := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { given[f.Name] = true })
	o.replay = given["replay"]
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case o.replay && (given["first"] || given["count"] || o.compare):
		return o, errors.New("--replay goes with no flag but --full and --changes")
	case o.changes && o.compare:
		return o, errors.New("--compare has no changes of members")
	case o.full && !o.replay:
		return o, errors.New("--full needs --replay")
	case o.count == 0:
		return o, errors.New("--count must be at least 1")
	case o.count-1 > math.MaxUint64-o.first:
		return o, errors.New("the last seed would not fit in 64 bits; lower --first or --count")
	}
	return o, nil
}

func run(args []string, stdout, stderr io.Writer) int {
	o, err := parse(args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		fmt.Fprint(stdout, usage)
		return passed
	case err != nil:
		fmt.Fprintf(stderr, "simulate: %v\n%s", err, usage)
		return wrongUsage
	case o.replay:
		return replay(o.simulator(), o.seed, o.full, stdout)
	case o.compare:
		if err := compare(o.first, o.count, stdout); err != nil {
			fmt.Fprintln(stderr, "simulate:", err)
			return faultFound
		}
		return passed
	}
	return search(o.simulator(), o.first, o.count, stdout, stderr)
}

func (o options) simulator() simulator {
	if o.changes {
		return new(changingMembers)
	}
	return new(fixedMembers)
}

func search(s simulator, first, count uint64, stdout, stderr io.Writer) int {
	done, start, reported := 0, time.Now(), time.Now()
	for seed, fault := range s.play(first, count) {
		if fault != "" {
			if replay(s, seed, false, stdout) == passed {
				fmt.Fprintf(stdout, "FAULT in seed %d that its replay does not show: %s\n", seed, fault)
			}
			return faultFound
		}
		done++
		if time.Since(reported) > 10*time.Second {
			fmt.Fprintf(stderr, "%d of %d seeds\n", done, count)
			reported = time.Now()
		}
	}
	fmt.Fprintf(stdout, "%vno fault in seeds %d to %d (%v)\n", s, first, first+count-1, time.Since(start).Round(time.Second))
	return passed
}

func replay(s simulator, seed uint64, full bool, out io.Writer) int {
	fault := s.replay(seed, out, full)
	if fault == "" {
		fmt.Fprintf(out, "no fault in seed %d\n", seed)
		return passed
	}
	fmt.Fprintf(out, "FAULT %s\nreplay: %s --replay %d\n", fault, s.command(), seed)
	return faultFound
}
