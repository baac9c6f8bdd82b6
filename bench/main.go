// Command bench measures bcrb beside its first release, GossipSub and CometBFT. It needs
// Linux. Run it through scripts/bench.sh; docs/performance.md gives the method.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const usage = `Usage:
  scripts/bench.sh [--write]              run every case; --write updates the docs' figures
  scripts/bench.sh --targets [TOPIC...]   run only the cases that the targets need
  scripts/bench.sh [FLAGS] CASE...        run the named cases

The topics are wait, idle, throughput, publish, fairness and command.

A case is a system, then any settings, joined by commas: bcrb,n=16,size=32
To compare waits at fixed rates: --rate 2000,20000 bcrb,n=7 release,n=7

Systems:
  bcrb      the library, all members in one process
  async     the same, with a PublishAsync for each message
  release   bcrb, with the library of the first commit in scripts/releases.txt
  cli       bcrb-node run, publish --lines and tail --raw, three processes a member
  gossip    GossipSub, one message a publish
  packed    GossipSub, many messages a publish
  comet     CometBFT
  none      the harness alone

Settings:
  n         members (4)
  size      bytes in a message (256)
  down      members that never start (0)
  delay     one-way delay of every link, such as 50ms (0)
  bully     large or tiny: the last member floods 4 MiB messages, or batches of one byte
  senders   members that publish (all that are up)
  callers   publishing goroutines in all (one a sender)
  batch     messages in one call; 1 makes bcrb use plain Publish
  window    messages that a caller may have under way
  linger    how long a caller gathers messages under a paced load

Stores are removed after each case. The exit status is 1 if a case failed; a missed
target does not change it.

Flags:
`

type options struct {
	targets, write, list bool
	save, load           string
	docs, dir, command   string
	release              string
	rates                []int
	diskGiB              int64
	duration             time.Duration
	percent              int
	profile              profile
	cases                []string
	topics               []topic
}

func main() {
	if os.Getenv(childVariable) != "" {
		os.Exit(childMain())
	}
	o, err := parseOptions(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err = o.execute(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (o *options) flagSet() *flag.FlagSet {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	flags.Usage = func() {
		fmt.Fprint(flags.Output(), usage)
		flags.PrintDefaults()
	}
	flags.BoolVar(&o.targets, "targets", false, "run only the cases that the targets need")
	flags.BoolVar(&o.write, "write", false, "rewrite the tables and plots of performance.md, and the README's table")
	flags.BoolVar(&o.list, "list", false, "print the cases' names instead of running them")
	flags.StringVar(&o.save, "save", "", "write the results to this JSON `file`")
	flags.StringVar(&o.load, "load", "", "take the results from a saved `file`; named cases are run again and replace theirs")
	flags.StringVar(&o.docs, "docs", "../docs", "`folder` of performance.md")
	flags.StringVar(&o.dir, "dir", "/var/tmp", "`folder` on a disk for the members' stores")
	flags.StringVar(&o.command, "command", "", "`path` of bcrb-node")
	flags.StringVar(&o.release, "release", "", "`path` of the harness as compiled against the release; without it, those cases are left out")
	flags.Func("rate", "run only paced loads on the named cases, at these messages a second: a `list` such as 2000,20000", o.setRates)
	flags.Int64Var(&o.diskGiB, "disk", 8, "end a full load once the members have stored this many `GiB`")
	flags.DurationVar(&o.duration, "duration", 0, "how long the load that --phase names lasts")
	flags.StringVar(&o.profile.Phase, "phase", "", "the `part` that --duration and the profiles apply to: "+strings.Join(phases, ", ")+
		"\n(default full, or paced with --rate; light and bullied are the loads beside a bully)")
	flags.IntVar(&o.percent, "percent", 50, "a named case's paced load, in percent of its full rate; 0 for none")
	flags.StringVar(&o.profile.CPU, "cpuprofile", "", "write a CPU profile of the one named case to this `file`")
	flags.StringVar(&o.profile.Memory, "memprofile", "", "write an allocation profile of the one named case to this `file`")
	return flags
}

var phases = []string{"start", "idle", "full", "paced", "light", "bullied"}

func (o *options) setRates(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		rate, err := strconv.Atoi(text)
		if err != nil || rate < 1 {
			return fmt.Errorf("%q is not a whole number above 0", text)
		}
		o.rates = append(o.rates, rate)
	}
	return nil
}

func parseOptions(args []string) (*options, error) {
	o := &options{}
	flags := o.flagSet()
	for { // flags may follow the cases
		if err := flags.Parse(args); err != nil {
			return nil, err
		}
		if flags.NArg() == 0 {
			if len(o.rates) > 0 {
				o.profile.Phase = cmp.Or(o.profile.Phase, "paced")
			}
			o.profile.Phase = cmp.Or(o.profile.Phase, "full")
			return o, o.check()
		}
		if t := topic(flags.Arg(0)); slices.Contains(topics, t) {
			o.topics = append(o.topics, t)
		} else {
			o.cases = append(o.cases, flags.Arg(0))
		}
		args = flags.Args()[1:]
	}
}

func (o *options) check() error {
	profiling := o.profile.CPU != "" || o.profile.Memory != ""
	for _, name := range o.cases {
		s, err := parseSpec(name)
		if err != nil {
			return err
		}
		if profiling && s.System == "cli" {
			return errors.New("a profile of the cli case would show only the harness; profile the bcrb case")
		}
	}
	switch {
	case !slices.Contains(phases, o.profile.Phase):
		return fmt.Errorf("--phase is one of %s, not %q", strings.Join(phases, ", "), o.profile.Phase)
	case len(o.rates) > 0 && (len(o.cases) == 0 || o.load != ""):
		return errors.New("--rate needs named cases, such as bcrb release, and no --load")
	case profiling && len(o.rates) > 1:
		return errors.New("a profile needs exactly one rate")
	case o.duration < 0 || o.percent < 0 || o.diskGiB < 1 || o.diskGiB > 1<<20:
		return errors.New("--duration, --percent or --disk is out of range")
	case profiling && len(o.cases) != 1:
		return errors.New("a profile needs exactly one named case, such as bcrb,n=16")
	case o.targets && len(o.cases) > 0:
		return errors.New("give either --targets or the names of cases")
	case !o.targets && len(o.topics) > 0:
		return fmt.Errorf("%s is a topic; give --targets with it", o.topics[0])
	case o.write && o.load == "" && (o.targets || len(o.cases) > 0):
		return errors.New("--write needs every case; give it alone, or with --load")
	}
	return nil
}

func (o *options) execute(ctx context.Context) error {
	entries, err := o.entries()
	if err != nil {
		return err
	}
	if o.list {
		for _, e := range entries {
			fmt.Println(e.name)
		}
		return nil
	}
	r, err := o.newReport()
	if err != nil {
		return err
	}
	if err := o.runAll(ctx, entries, r); err != nil {
		return err
	}
	switch {
	case o.targets:
		for _, t := range []table{r.waitTable(), r.fairnessTable(), r.targetsTable(o.topics...)} {
			if len(t) > 1 {
				fmt.Print("\n", t)
			}
		}
	case len(o.cases) == 0 || o.load != "":
		r.print(os.Stdout)
	}
	if o.write {
		if err := r.writeDocs(o.docs); err != nil {
			return err
		}
	}
	return r.failures()
}

// entries returns the cases to run.
func (o *options) entries() (entries []entry, err error) {
	switch {
	case o.load != "":
		entries, err = fromSuite(o.cases)
	case o.targets:
		entries = targetCases(o.topics...)
	case len(o.cases) == 0:
		entries = allCases()
	default:
		for _, name := range o.cases {
			entries = append(entries, entry{name, o.planFor(name)})
		}
	}
	for i := range entries {
		p := &entries[i].plan
		length := map[string]*time.Duration{
			"idle": &p.Idle, "full": &p.Full, "paced": &p.Paced, "light": &p.Flood, "bullied": &p.Flood,
		}[o.profile.Phase]
		if o.duration > 0 && length != nil && *length > 0 {
			*length = o.duration
		}
	}
	return entries, err
}

// planFor returns the loads of a named case.
func (o *options) planFor(name string) plan {
	s, _ := parseSpec(name) // check has seen to errors
	switch {
	case len(o.rates) > 0:
		return atRates(s.N, o.rates...)
	case s.Bully != "":
		return besideBully
	}
	p := plan{Rest: time.Second, Idle: time.Second, Full: 4 * time.Second, Paced: 4 * time.Second}
	if o.percent > 0 {
		p.Percents = []int{o.percent}
	}
	return p
}

func (o *options) newReport() (r *report, err error) {
	r = &report{Results: map[string]result{}}
	if o.load != "" {
		text, err := os.ReadFile(o.load)
		if err != nil {
			return nil, err
		}
		if err := json.Unmarshal(text, r); err != nil || r.Results == nil {
			return nil, errors.Join(fmt.Errorf("%s was not written by --save", o.load), err)
		}
		return r, nil
	}
	r.Machine = describeMachine()
	if !o.targets && len(o.cases) == 0 {
		r.Crypto, err = measureCrypto()
	}
	return r, err
}

// runAll carries on past a failed case, which the report then holds.
func (o *options) runAll(ctx context.Context, entries []entry, r *report) error {
	for _, e := range entries {
		if system, _, _ := strings.Cut(e.name, ","); system == "release" && o.release == "" {
			fmt.Fprintf(os.Stderr, "%s is left out: scripts/bench.sh builds the release only from a clone with its commit\n", e.name)
			continue
		}
		start := time.Now()
		res, err := o.runChild(ctx, e)
		if err != nil {
			return err
		}
		r.Results[e.name] = res
		fmt.Fprintf(os.Stderr, "%s (%.0f s)\n%s", e.name, time.Since(start).Seconds(), res.summary())
		if o.save != "" {
			if err := r.save(o.save); err != nil {
				return err
			}
		}
	}
	return nil
}
