//go:build unix

package main

import (
	"encoding/json"
	"strings"
	"syscall"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

func TestTailChecksASavedPlaceAndTellsOfPruning(t *testing.T) {
	c := newCluster(t, 1, "--retain", "1MiB")
	var saved struct{ Cursor, Origin string }
	if err := json.Unmarshal([]byte(c.start(1, nil, "tail", "--no-follow", "--group-cursors").exits(0)), &saved); err != nil {
		t.Fatal(err)
	}
	c.start(1, nil, "tail", "--no-follow", "--after", saved.Cursor, "--origin", saved.Origin).exits(0)
	c.start(1, nil, "tail", "--after", strings.Repeat("0", 64)+"/").exits(exitFailure, "from another group")
	c.start(1, nil, "tail", "--from", "1", "--origin", saved.Origin+"x").exits(exitFailure, "from another node")

	pruned := eventually(func() bool {
		c.start(1, strings.NewReader(strings.Repeat("x", node.MinRetain/2)), "publish", "--wait").exits(0)
		status, _ := c.status(1)
		return status.Oldest > 1
	})
	if !pruned {
		t.Fatal("nothing was pruned")
	}
	const told = "the history is not whole"
	c.start(1, nil, "tail", "--no-follow", "--topic", "rare").exits(0, told)
	if last := c.start(1, nil, "tail", "--no-follow", "-n", "1"); last.exits(0) == "" || last.stderr() != "" {
		t.Errorf("the last message came with %q", last.stderr())
	}
	c.nodes[0].signal(syscall.SIGTERM).exits(0)
	c.start(1, nil, "export").exits(0, told)
}
