// Command bench measures bcrb beside other systems. It needs Linux. Run it through
// scripts/bench.sh; docs/performance.md gives the method.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

const usage = `Usage:
  scripts/bench.sh [--write]    measure every table; --write puts them in the docs
  scripts/bench.sh TABLE...     measure some tables
  scripts/bench.sh CASE...      measure some cases, as in: --loads idle,2000,full bcrb,n=16 packed,n=16

Each result is printed as a line that benchstat reads. The exit status is 1 if a case failed,
but not if a target was missed. A case's stores take up to 500 MB a second until it ends.

Tables: %s
The names order and proofs each stand for all the tables that begin with that name.

A case is a system, and then any settings, joined by commas. The systems are:
  bcrb              the library with PublishBatch, all members in one process
  async, publish    the same with PublishAsync, or Publish, for each message
  await             the same with Publish and then AwaitDelivery
  http              the same with an HTTP request for each message
  cli               bcrb-node run, publish --lines and tail --raw, three processes a member
  gossip, packed    GossipSub with one message in a publish, or many
  comet             CometBFT
  jetstream         NATS JetStream with Publish; give it n=3. Also jetstream-async and jetstream-batch
  disk              no network: each member appends every call to a file, and syncs it
  proof             no group: parses and verifies one proof, whatever the load

Settings:
`

type options struct {
	job        // the settings that all jobs share
	count      int
	write      bool
	from, root string
	tables     []table
	cases      []string
	wholeSuite bool
}

func main() {
	if encoded := os.Getenv(jobVariable); encoded != "" {
		exit(runJob(encoded), 1)
	}
	o, err := parseOptions(os.Args[1:])
	if err != nil {
		exit(err, 2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err = o.execute(ctx, os.Stdout)
	stop()
	exit(err, 1)
}

// exit ends the process, with the given status if there is an error.
func exit(err error, status int) {
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, "bench:", err)
	os.Exit(status)
}

func (o *options) flagSet() *flag.FlagSet {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.Usage = func() {
		var names []string
		for _, t := range tables {
			names = append(names, t.name)
		}
		fmt.Fprintf(flags.Output(), usage, strings.Join(names, ", "))
		new(spec).settings().VisitAll(func(f *flag.Flag) { fmt.Fprintf(flags.Output(), "  %-18s%s\n", f.Name+"="+f.DefValue, f.Usage) })
		fmt.Fprintln(flags.Output(), "\nFlags:")
		flags.PrintDefaults()
	}
	flags.IntVar(&o.count, "count", 0, "run each case this many `times` (default 3 for tables, and 1 for cases)\n"+
		"With no table or case named, those that no target needs run half as often, rounded up.")
	flags.DurationVar(&o.Duration, "duration", 2*time.Second, "how long a load lasts; idle takes half, and groups of 16 or more take double")
	flags.Func("loads", "a `list` of loads for the named cases (default full): rest, idle, full, a number of messages\n"+
		"a second, beside a bully light or bullied, and for the library asked or history.\n"+
		"They run from the lightest to the heaviest.", func(list string) error {
		for l := range strings.SplitSeq(list, ",") {
			if o.Loads = append(o.Loads, load(l)); load(l).rank() < 0 {
				return fmt.Errorf("%q is not a load", l)
			}
		}
		return nil
	})
	flags.StringVar(&o.CPUProfile, "cpuprofile", "", "write a CPU profile of the one named case's last load to this `file`")
	flags.StringVar(&o.MemProfile, "memprofile", "", "write an allocation profile of the one named case to this `file`")
	flags.BoolVar(&o.write, "write", false, "rewrite the tables in the docs")
	flags.StringVar(&o.from, "from", "", "make the tables from an earlier run's output in this `file`, and measure nothing")
	flags.StringVar(&o.Dir, "dir", "/var/tmp", "`folder` on a disk for the members' stores")
	flags.StringVar(&o.root, "root", "..", "`folder` of the repository")
	flags.StringVar(&o.Command, "command", "bcrb-node", "`path` of bcrb-node")
	return flags
}

func parseOptions(args []string) (*options, error) {
	o := &options{}
	flags := o.flagSet()
	for ; flags.Parse(args) == nil && flags.NArg() > 0; args = flags.Args()[1:] { // flags may follow the names
		isOther := func(t table) bool { return !strings.HasPrefix(t.name+"-", flags.Arg(0)+"-") }
		if named := slices.DeleteFunc(slices.Clone(tables), isOther); len(named) > 0 {
			o.tables = append(o.tables, named...)
			continue
		}
		o.cases = append(o.cases, flags.Arg(0))
	}
	for _, name := range o.cases {
		s, err := parseSpec(name)
		if err != nil {
			return nil, err
		}
		if s.bully == 0 && (slices.Contains(o.Loads, light) || slices.Contains(o.Loads, bullied)) {
			return nil, fmt.Errorf("case %s: the loads light and bullied need the setting bully", name)
		}
		if (!s.isLibrary || s.bully > 0) && (slices.Contains(o.Loads, asked) || slices.Contains(o.Loads, history)) {
			return nil, fmt.Errorf("case %s: the loads asked and history need the library, with no bully", name)
		}
	}
	switch {
	case o.count < 0 || o.Duration <= 0:
		return nil, errors.New("--count or --duration is out of range")
	case o.CPUProfile+o.MemProfile != "" && (len(o.cases) != 1 || strings.HasPrefix(o.cases[0], "cli")):
		return nil, errors.New("a profile needs one named case that runs in one process, such as bcrb,n=16")
	case len(o.cases) > 0 && (len(o.tables) > 0 || o.write || o.from != ""):
		return nil, errors.New("named cases make no table, so they go with no table, --write or --from")
	case len(o.cases) == 0 && len(o.Loads) > 0:
		return nil, errors.New("--loads needs named cases")
	case len(o.cases) > 0 && len(o.Loads) == 0:
		o.Loads = []load{full}
	case len(o.cases)+len(o.tables) == 0:
		o.tables, o.wholeSuite = tables, true
	}
	if len(o.tables) > 0 {
		o.count = cmp.Or(o.count, 3)
	}
	o.count, o.Timeout = max(o.count, 1), time.Minute+3*o.Duration
	return o, nil
}

// execute runs the cases and makes the tables. If some cases fail, it still makes the tables from the runs
// that passed.
func (o *options) execute(ctx context.Context, out io.Writer) (err error) {
	var output string
	if o.from != "" {
		var text []byte
		text, err = os.ReadFile(o.from)
		output = string(text)
	} else {
		output, err = o.runRounds(ctx, out)
	}
	_, machine, found := strings.Cut(output, machinePrefix)
	if !found || ctx.Err() != nil {
		return cmp.Or(err, fmt.Errorf("%s is not the output of a run", o.from))
	}
	if machine, _, _ = strings.Cut(machine, "\n"); o.write {
		err = errors.Join(err, rewrite(filepath.Join(o.root, manual), "machine", machinePrefix+machine+"\n"))
	}
	look := parseResults(output)
	for _, t := range o.tables {
		text := markdown(t.cells(look))
		fmt.Fprintf(out, "\n## %s\n\n%s", t.name, text)
		if o.write {
			err = errors.Join(err, rewrite(filepath.Join(o.root, t.page), t.name, text))
		}
	}
	return err
}
