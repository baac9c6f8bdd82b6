package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// runRounds runs every case once in each round, and carries on past a case that fails.
// It returns all that it has printed.
func (o *options) runRounds(ctx context.Context, out io.Writer) (string, error) {
	if err := checkDisk(o.Dir); err != nil {
		return "", err
	}
	var output strings.Builder
	out = io.MultiWriter(out, &output)
	fmt.Fprint(out, describeMachine())
	var failures error
	for round := range o.count {
		for _, j := range o.jobs(round) {
			err := j.spawn(ctx, out)
			if ctx.Err() != nil {
				return "", context.Cause(ctx)
			}
			if err != nil {
				failures = errors.Join(failures, fmt.Errorf("%s failed in round %d: %w", j.Case, round+1, err))
			}
		}
	}
	return output.String(), failures
}

// jobs returns the jobs of one round. A machine's speed drifts over time, so the two cases that a target
// compares run one after the other, and every second round runs in reverse order.
func (o *options) jobs(round int) (jobs []job) {
	add := func(name string, l load, _ unit) series {
		i := slices.IndexFunc(jobs, func(j job) bool { return j.Case == name })
		if i < 0 {
			i, jobs = len(jobs), append(jobs, o.job)
			jobs[i].Case, jobs[i].Loads = name, nil
		}
		if !slices.Contains(jobs[i].Loads, l) {
			jobs[i].Loads = append(jobs[i].Loads, l)
		}
		return nil
	}
	for _, t := range o.tables {
		if t.everyRound || !o.wholeSuite || 2*round < o.count {
			t.cells(add)
		}
	}
	for _, name := range o.cases {
		for _, l := range o.Loads {
			add(name, l, "")
		}
	}
	if round%2 == 1 {
		slices.Reverse(jobs)
	}
	return jobs
}

// jobVariable is the environment variable that passes a job to a child process.
const jobVariable = "BCRB_BENCH_JOB"

// spawn runs the job in a child process, so that the CPU time, peak memory and sockets that it measures
// belong to this job alone. The stores go in a new folder inside j.Dir, which is removed afterwards.
func (j job) spawn(ctx context.Context, out io.Writer) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	parent := j.Dir
	if j.Dir, err = os.MkdirTemp(parent, "bcrb-bench-"); err != nil {
		return err
	}
	encoded, _ := json.Marshal(j) // cannot fail: a job holds only strings and numbers
	// This timeout ends a child that is stuck in a way that its own auditor cannot detect.
	ctx, cancel := context.WithTimeout(ctx, j.Timeout*time.Duration(3+len(j.Loads)))
	defer cancel()
	cmd := exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), jobVariable+"="+string(encoded))
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = out, os.Stderr, rig.DiesWithParent()
	return errors.Join(cmd.Run(), ctx.Err(), os.RemoveAll(j.Dir), flushDisk(parent))
}

// runJob is the child's side of spawn.
func runJob(encoded string) error {
	var j job
	if err := json.Unmarshal([]byte(encoded), &j); err != nil {
		return fmt.Errorf("%s: %w", jobVariable, err)
	}
	s, err := parseSpec(j.Case)
	if err == nil {
		err = j.measure(context.Background(), s, os.Stdout)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", j.Case, err)
	}
	return nil
}
