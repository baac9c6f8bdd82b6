package main

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestCaseNames(t *testing.T) {
	for _, e := range allCases() {
		if _, err := parseSpec(e.name); err != nil {
			t.Error(err)
		}
	}
	for name, want := range map[string]string{
		"raft":                  "unknown system",
		"bcrb,speed=9":          "unknown setting",
		"bcrb,n=-4":             "whole number",
		"bcrb,n=129":            "2 to 128",
		"bcrb,size=0":           "size must be",
		"bcrb,delay=50":         "such as 50ms",
		"bcrb,bully=huge":       "large or tiny",
		"comet,bully=tiny":      "only the library",
		"bcrb,down=2":           "tolerates 1",
		"bcrb,callers=2":        "as many callers",
		"bcrb,batch=20000":      "a call holds",
		"bcrb,batch=8,window=4": "one batch",
	} {
		if _, err := parseSpec(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", name, err, want)
		}
	}
}

func TestTargetVerdicts(t *testing.T) {
	rate := func(messages uint64) result { return result{Full: sample{Messages: messages, Elapsed: time.Second}} }
	r := report{Results: map[string]result{
		"bcrb": rate(3000), "gossip": rate(100), "packed": rate(4001), "comet": {Error: "lost a message"},
	}}
	for i, want := range []string{"met", "not measured", "missed", "not measured"} {
		if g := r.targets()[throughputTopic][i]; g.verdict() != want {
			t.Errorf("%s: %s at %v, want %s", g.what, g.verdict(), g.figure, want)
		}
	}
	var printed strings.Builder
	r.print(&printed)
	if !strings.Contains(printed.String(), r.targetsTable().String()) {
		t.Errorf("the output lacks the targets:\n%s", &printed)
	}
	if r.failures() == nil {
		t.Error("a failed case does not fail the run")
	}
}

// A topic's cases must be enough to judge it, and a load that did not run must not
// pass for a short wait.
func TestEachTopicRunsTheLoadsThatItJudges(t *testing.T) {
	ran := func(length time.Duration) sample {
		if length == 0 {
			return sample{}
		}
		return sample{Messages: 1, Elapsed: length, Median: length, P99: length}
	}
	for _, topic := range topics {
		planned, empty := report{Results: map[string]result{}}, report{Results: map[string]result{}}
		for _, e := range targetCases(topic) {
			s, err := parseSpec(e.name)
			if err != nil {
				t.Fatal(err)
			}
			p := e.plan
			res := result{
				Spec: s, Idle: ran(p.Idle), Full: ran(p.Full), AtRate: map[int]sample{}, Bullied: bullied{ran(p.Flood), ran(p.Flood)},
				PeakBytes: int64(p.Full), RestCPU: p.Rest.Seconds(),
			}
			for _, rate := range p.Rates {
				res.AtRate[rate] = ran(p.Paced)
			}
			planned.Results[e.name], empty.Results[e.name] = res, result{Spec: s}
		}
		for i, g := range planned.targets()[topic] {
			if without := empty.targets()[topic][i].verdict(); g.verdict() == "not measured" || without != "not measured" {
				t.Errorf("%s: %s with its loads, and %s without", g.what, g.verdict(), without)
			}
		}
	}
}

func TestWriteChangesOnlyTheMarkedParts(t *testing.T) {
	page, err := os.ReadFile("../docs/performance.md")
	if err != nil {
		t.Fatal(err)
	}
	readme, err := os.ReadFile("../README.md")
	if err != nil {
		t.Fatal(err)
	}
	root := t.TempDir()
	dir := filepath.Join(root, "docs")
	if err := errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(filepath.Join(root, "README.md"), readme, 0o600)); err != nil {
		t.Fatal(err)
	}
	write := func(page []byte, machine string) ([]byte, error) {
		path := filepath.Join(dir, "performance.md")
		if err := os.WriteFile(path, page, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := (&report{Machine: machine}).writeDocs(dir); err != nil {
			return nil, err
		}
		return os.ReadFile(path)
	}
	first, err := write(page, "An abacus.")
	if err != nil {
		t.Fatal(err)
	}
	second, err := write(first, "A slide rule.")
	want := bytes.Replace(first, []byte("An abacus."), []byte("A slide rule."), 1)
	if err != nil || bytes.Equal(first, second) || !bytes.Equal(second, want) || !bytes.Contains(second, []byte("\n## Method\n")) {
		t.Errorf("got %v and\n%s", err, second)
	}
	if _, err := write(bytes.Replace(page, []byte("<!-- /bench:sizes -->"), nil, 1), ""); err == nil {
		t.Error("a missing marker went unnoticed")
	}
}
