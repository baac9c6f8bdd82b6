package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A report is the results of one run, from which all tables and plots follow.
type report struct {
	Machine string
	Crypto  map[int]cryptoCosts // by group size
	Results map[string]result   // by the case's name
}

func describeMachine() string {
	model, err := rig.ProcField("/proc/cpuinfo", "model name")
	if err != nil {
		model = runtime.GOARCH
	}
	return fmt.Sprintf("Measured on %s with %d cores (%s), Linux and %s.",
		time.Now().Format(time.DateOnly), runtime.NumCPU(), model, runtime.Version())
}

func (r *report) save(path string) error {
	text, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	return os.WriteFile(path, text, 0o644)
}

func (r *report) failures() error {
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(r.Results)) {
		if text := r.Results[name].Error; text != "" {
			errs = append(errs, fmt.Errorf("%s failed: %s", name, text))
		}
	}
	return errors.Join(errs...)
}

// summary is what is shown as soon as a case ends.
func (res result) summary() string {
	if res.Error != "" {
		return "  FAILED: " + res.Error + "\n"
	}
	var b strings.Builder
	line := func(load string, s sample) {
		if s.Messages > 0 {
			fmt.Fprintf(&b, "  %-8s %s\n", load, s.summary())
		}
	}
	line("idle", res.Idle)
	for _, rate := range slices.Sorted(maps.Keys(res.AtRate)) {
		line(figure(float64(rate), "/s"), res.AtRate[rate])
	}
	line("full", res.Full)
	for _, percent := range slices.Sorted(maps.Keys(res.Paced)) {
		line(fmt.Sprintf("%d%%", percent), res.Paced[percent])
	}
	line("light", res.Bullied.Light)
	line("bullied", res.Bullied.Full)
	if res.Bullied.Full.Messages > 0 {
		fmt.Fprintf(&b, "  beside the bully: %s of the rate, %s the idle median\n", figure(res.keptPercent(), "%"), figure(res.lightOverIdle(), "×"))
	}
	fmt.Fprintf(&b, "  batch %d, window %d, ready in %.1f s", res.Spec.Batch, res.Spec.Window, res.Startup.Seconds())
	if res.PeakBytes > 0 {
		fmt.Fprintf(&b, ", peak %s MiB", mebibytes(res.PeakBytes))
	}
	if res.RestCPU > 0 {
		fmt.Fprintf(&b, ", %s of a core at rest", figure(100*res.RestCPU, "%"))
	}
	if res.DiskSpent {
		fmt.Fprintf(&b, ", disk budget spent after %.1f s", res.Full.Elapsed.Seconds())
	}
	return b.String() + "\n"
}

func (s sample) summary() string {
	var b strings.Builder
	fmt.Fprintf(&b, "%10s messages/s %8s µs CPU %10s wire bytes  %5s cores busy",
		figure(s.rate(), ""), figure(s.cpuPerMessage()*1e6, ""), wireBytes(s), figure(s.Cores, ""))
	if s.Median > 0 {
		fmt.Fprintf(&b, "  median / p99 %s ms", latencies(s))
	}
	if s.Offered > 0 {
		fmt.Fprintf(&b, "  %s a call", figure(float64(s.Messages)/float64(s.Calls), ""))
		if s.Held > 0 {
			fmt.Fprintf(&b, "  the window held %d of %d calls", s.Held, s.Calls)
		}
	}
	if s.BullyMessages > 0 {
		fmt.Fprintf(&b, "  bully %s batches/s", figure(s.bullyRate(), ""))
	}
	if s.Closed > 0 {
		fmt.Fprintf(&b, "  %d sockets closed", s.Closed)
	}
	return b.String()
}

// A section is a generated part of a page.
type section struct{ marker, text string }

func (r *report) sections() []section {
	return []section{
		{"machine", r.Machine + "\n"},
		{"wait", r.waitTable().String()},
		{"fairness", r.fairnessTable().String()},
		{"members", r.membersTable().String()},
		{"sizes", r.sizesTable().String()},
		{"trouble", r.troubleTable().String()},
		{"interfaces", r.interfacesTable().String()},
		{"forecast", r.forecastTable().String()},
	}
}

// print adds what the manual leaves out: the workings of the model, and the targets.
func (r *report) print(w io.Writer) {
	for _, s := range r.sections() {
		fmt.Fprint(w, "\n", s.text)
	}
	for _, t := range []table{r.constantsTable(), r.checkTable(), r.targetsTable()} {
		fmt.Fprint(w, "\n", t)
	}
}

// writeDocs also rewrites the README, which lies beside dir.
func (r *report) writeDocs(dir string) error {
	return errors.Join(
		rewrite(filepath.Join(dir, "performance.md"), r.sections()...),
		rewrite(filepath.Join(dir, "..", "README.md"), section{"headline", r.headlineTable().String()}),
		os.WriteFile(filepath.Join(dir, "latency.svg"), r.latencyPlot(), 0o644),
		os.WriteFile(filepath.Join(dir, "cost.svg"), r.costPlot(), 0o644),
	)
}

func rewrite(path string, sections ...section) error {
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page := string(old)
	for _, s := range sections {
		if page, err = s.replaceIn(page); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

func (s section) replaceIn(page string) (string, error) {
	begin, end := "<!-- bench:"+s.marker+" -->\n", "<!-- /bench:"+s.marker+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return "", fmt.Errorf("put back the lines %s and %s", strings.TrimSpace(begin), end)
	}
	return before + begin + "\n" + s.text + "\n" + end + after, nil
}
