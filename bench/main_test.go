package main

import (
	"context"
	"io"
	"maps"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

func TestMain(m *testing.M) {
	if os.Getenv(jobVariable) != "" {
		main()
	}
	m.Run()
}

// The test checks only bounds that hold on a machine of any speed.
func TestEverySystemCarriesEveryLoad(t *testing.T) {
	command := filepath.Join(t.TempDir(), "bcrb-node")
	if out, err := exec.Command("go", "build", "-C", "..", "-o", command, "./cmd/bcrb-node").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	groups := slices.DeleteFunc(slices.Sorted(maps.Keys(systems)), func(name string) bool { return systems[name].start == nil })
	for _, name := range append(groups, "bcrb,down=1,delay=5ms", "bcrb,bully=1", "bcrb,order=total", "bcrb,order=total,down=1,delay=5ms") {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			j := job{Case: name + ",window=64,batch=4", Loads: []load{rest, idle, "200", full}, Duration: 40 * time.Millisecond, Timeout: time.Minute, Dir: t.TempDir(), Command: command}
			s, _ := parseSpec(j.Case)
			if s.bully > 0 {
				j.Loads = append(j.Loads, light, bullied)
			}
			var out strings.Builder
			if err := j.spawn(t.Context(), &out); err != nil {
				t.Fatal(err)
			}
			look := parseResults(out.String())
			above := func(l load, u unit, least float64) {
				if !(look(j.Case, l, u).median() > least) {
					t.Errorf("want %s above %v under the load %s:\n%s", u, least, l, &out)
				}
			}
			above(full, throughput, 0)
			above(idle, medianWait, s.delay.Seconds()*1e3)
			above("200", medianWait, s.delay.Seconds()*1e3)
			if s.delay > 0 {
				above(full, wireBytes, float64(s.size*(s.live()-1)))
			}
			if s.order == keys.TotalOrder {
				above(idle, medianWait, 8*s.delay.Seconds()*1e3)
			}
			if s.bully > 0 {
				above(light, medianWait, 0)
				above(bullied, keptPercent, 0)
			}
		})
	}
}

func TestCasesOfProofsGiveTheirFigures(t *testing.T) {
	for _, c := range []struct {
		name        string
		load        load
		unit        unit
		least, most float64
	}{
		{"proof", full, proofBytes, 512, 2048},
		{"bcrb,asker=member", asked, answerRate, 0, math.MaxInt},
		{"bcrb,asker=member,pages=true", asked, answerRate, 0, math.MaxInt},
		{"bcrb,asker=token", asked, answerRate, 0, math.MaxInt},
		{"bcrb,asker=token,pages=true", asked, answerRate, 0, math.MaxInt},
		{"bcrb,replicas=1", history, keptPercent, 0, math.MaxInt},
		{"bcrb,followers=4,delay=20ms", idle, medianWait, 4 * 20, math.MaxInt}, // two steps to deliver, and two to sign
		{"bcrb,followers=40,replicas=3", idle, signRequests, 0, 20},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			j := job{Case: c.name + ",window=64,batch=4", Loads: []load{c.load}, Duration: 40 * time.Millisecond, Timeout: time.Minute, Dir: t.TempDir()}
			var out strings.Builder
			if err := j.spawn(t.Context(), &out); err != nil {
				t.Fatal(err)
			}
			if got := parseResults(out.String())(j.Case, c.load, c.unit).median(); !(c.least < got && got < c.most) {
				t.Errorf("want %s between %v and %v:\n%s", c.unit, c.least, c.most, &out)
			}
		})
	}
}

func TestWayAroundTheProxyFailsTheRun(t *testing.T) {
	s, _ := parseSpec("packed,delay=1ms")
	s.start = func(ctx context.Context, s *testbed) (publisher, error) {
		around := *s
		around.links = &links{n: s.n, base: int(s.links.listenAt(0).Port())}
		return startGossip(ctx, &around)
	}
	err := job{Loads: []load{idle}, Timeout: time.Minute}.measure(t.Context(), s, io.Discard)
	if err == nil || !strings.Contains(err.Error(), "around the delaying proxy") {
		t.Fatalf("got %v", err)
	}
}

func TestRoundsAlternateAndRepeatTheTargetsMost(t *testing.T) {
	o, err := parseOptions(nil)
	if err != nil {
		t.Fatal(err)
	}
	first, second, third := o.jobs(0), o.jobs(1), o.jobs(2)
	if len(second) != len(first) || second[len(second)-1].Case != first[0].Case || third[0].Case != first[0].Case || len(third) >= len(first) {
		t.Errorf("rounds: %v, %v, %v", first, second, third)
	}
	for _, j := range first {
		if _, err := parseSpec(j.Case); err != nil {
			t.Error(err)
		}
	}
}

func TestSavedResultsAreWrittenToTheDocs(t *testing.T) {
	root := t.TempDir()
	readme, _ := os.ReadFile("../README.md")
	saved := filepath.Join(root, "saved.txt")
	text := describeMachine()
	for name, rates := range map[string][]float64{"bcrb": {2000, 1500, 2100}, "packed": {1000}, "bcrb,n=16": {20}, "packed,n=16": {10}} {
		for _, rate := range rates {
			text += result{1, map[unit]float64{throughput: rate}}.line(name, full) + "\n"
		}
	}
	for _, err := range []error{
		os.CopyFS(filepath.Join(root, "docs"), os.DirFS("../docs")),
		os.WriteFile(filepath.Join(root, "README.md"), readme, 0o600),
		os.WriteFile(saved, []byte(text), 0o600),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	o, err := parseOptions([]string{"--write", "--from", saved, "--root", root})
	if err != nil {
		t.Fatal(err)
	}
	if err := o.execute(t.Context(), io.Discard); err != nil {
		t.Fatal(err)
	}
	page, _ := os.ReadFile(filepath.Join(root, manual))
	for _, want := range []string{"| 2,000 ±25% | 1,000 | 2 | at least 1 | met |", "| 20 | 10 | 2 | at least 2.5 | missed |", "| ? | ? | ? | at least 1 | not measured |"} {
		if !strings.Contains(strings.Join(strings.Fields(string(page)), " "), want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}
