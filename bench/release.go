//go:build release

package main

import (
	"context"
	"errors"
)

// scripts/bench.sh sets the release tag to compile the harness against the release,
// whose tree lacks what these systems need.
var startProcesses, startAsync = notInRelease, notInRelease

func notInRelease(context.Context, site) (group, error) {
	return &direct{}, errors.New("the release's build of the harness cannot run this system")
}
