package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// childVariable holds the job of a child process. Each case gets a process,
// so that its CPU time, peak memory and sockets are its own.
const childVariable = "BCRB_BENCH_JOB"

// childMain runs the job and prints its result.
func childMain() (status int) {
	var j job
	if err := json.Unmarshal([]byte(os.Getenv(childVariable)), &j); err != nil {
		fmt.Fprintf(os.Stderr, "bench: %s: %v\n", childVariable, err)
		return 2
	}
	res, err := measure(context.Background(), j, systems[j.Spec.System])
	if err != nil {
		res = result{Name: j.Name, Spec: j.Spec, Error: err.Error()}
	}
	if json.NewEncoder(os.Stdout).Encode(res) != nil {
		return 1
	}
	return 0
}

// runChild runs one case and removes all that it stored. The case's own
// failure is in the result; an error means that no other case should follow.
func (o *options) runChild(ctx context.Context, e entry) (res result, err error) {
	j := job{Name: e.name, plan: e.plan, Command: o.command, Profile: o.profile, Patience: time.Minute}
	if j.Spec, err = parseSpec(e.name); err != nil {
		return res, err
	}
	program := o.release
	if j.Spec.System != "release" {
		if program, err = os.Executable(); err != nil {
			return res, err
		}
	}
	free, err := checkDisk(o.dir)
	if err != nil {
		return res, err
	}
	// Paced loads, logs and compactions need room beyond the budget.
	j.DiskBytes = min(o.diskGiB<<30, free/8)
	if j.Dir, err = os.MkdirTemp(o.dir, "bcrb-bench-"); err != nil {
		return res, err
	}
	if res, err = j.spawn(ctx, program); err != nil {
		res = result{Name: j.Name, Spec: j.Spec, Error: err.Error()}
	}
	if err := os.RemoveAll(j.Dir); err != nil {
		return res, err
	}
	if err := settleDisk(o.dir); err != nil {
		return res, err
	}
	return res, context.Cause(ctx)
}

func (j job) spawn(ctx context.Context, program string) (res result, err error) {
	encoded, err := json.Marshal(j)
	if err != nil {
		return res, err
	}
	limit := 5*j.Patience + 2*(j.Rest+j.Idle+j.Full+3*j.Flood+j.Paced*time.Duration(len(j.Rates)+len(j.Percents)))
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	var out bytes.Buffer
	cmd := exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), childVariable+"="+string(encoded))
	cmd.Stdout, cmd.Stderr = &out, os.Stderr
	cmd.SysProcAttr = rig.DiesWithParent()
	err = cmd.Run()
	if ctx.Err() != nil {
		return res, fmt.Errorf("not finished after %v", limit)
	}
	if err != nil {
		return res, fmt.Errorf("the case's process failed: %w", err)
	}
	err = json.Unmarshal(out.Bytes(), &res)
	return res, err
}
