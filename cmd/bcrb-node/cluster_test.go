//go:build unix

package main

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

func TestQuorumIsLostAndRegained(t *testing.T) {
	c := newCluster(t, 4)
	tail := c.start(2, nil, "tail", "--raw")

	c.nodes[3].signal(syscall.SIGKILL).wait()
	c.start(1, nil, "publish", "--wait", "one down").exits(0)
	tail.prints("one down")

	c.nodes[2].signal(syscall.SIGTERM).exits(0)
	const verdict = "no quorum: 2 of 4 members online, 3 needed; waiting for node3 and node4"
	c.nodes[0].says(verdict)
	c.start(1, nil, "publish", "--wait", "--timeout", "3s", "two down").exits(exitPartial, "1 message accepted, up to seq 2", verdict)
	c.start(1, nil, "status").exits(exitFailure, verdict)
	if status, exit := c.status(1); exit != exitFailure || status.Ready || status.Delivered != 1 || status.Pending != 1 {
		t.Errorf("with two down, status exits %d with %+v", exit, status)
	}

	c.start(4, nil, "run")
	tail.prints("two down")
	c.awaitReady(4)
	if got := c.start(4, nil, "tail", "--count", "2").exits(0); got != "1 node1: one down\n2 node1: two down\n" {
		t.Errorf("the returning member delivered %q", got)
	}
}

func TestSmallestAndLargestMessages(t *testing.T) {
	c := newCluster(t, 4)
	data := make([]byte, node.MaxMessageSize+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	largest := data[:node.MaxMessageSize]

	c.start(1, nil, "publish").exits(0)
	c.start(1, bytes.NewReader(data), "publish").exits(exitFailure, "nothing was sent", "4 MiB (4194304 bytes)")
	c.start(1, bytes.NewReader(largest), "publish").prints("2")

	lines := c.start(2, nil, "tail", "--json", "--count", "2").exits(0)
	if !strings.Contains(lines, `"seq":1,"text":"",`) || !strings.Contains(lines, `"seq":2,"bytes":"`+base64.StdEncoding.EncodeToString(largest)+`",`) {
		t.Error("tail --json changed a message")
	}
	if c.start(3, nil, "tail", "--raw", "--count", "2").exits(0) != "\n"+string(largest)+"\n" {
		t.Error("tail --raw changed a message")
	}

	long := c.start(4, strings.NewReader("a\nb\n"+strings.Repeat("x", len(data))+"\nc\n"), "publish", "--lines")
	long.prints("2")
	long.exits(exitPartial, "2 messages accepted, up to seq 2", "line 3 is over the limit of 4 MiB")
}

func TestSlowPipeIntoTailAcrossAKill(t *testing.T) {
	c := newCluster(t, 1)
	tail := c.start(1, nil, "tail")
	publish, feed := c.startFed(1, "publish", "--lines")
	fmt.Fprint(feed, "first\nsec")
	tail.prints("1 node1: first")
	fmt.Fprint(feed, "ond\r")
	fmt.Fprint(feed, "\n")
	tail.prints("2 node1: second")
	fmt.Fprint(feed, "never finished")
	if seq := publish.signal(syscall.SIGINT).exits(exitPartial, "2 messages accepted, up to seq 2", "interrupted"); seq != "2\n" {
		t.Errorf("publish printed %q", seq)
	}

	c.nodes[0].signal(syscall.SIGKILL).wait()
	tail.says("waiting for it to return")
	c.start(1, nil, "publish", "lost").exits(exitFailure, "no node is running", "bcrb-node run --home")
	c.start(1, nil, "run")
	c.awaitReady(1)
	c.start(1, nil, "publish", "third").exits(0)
	tail.prints("3 node1: third")
	if rest := tail.signal(syscall.SIGTERM).exits(0); rest != "" {
		t.Errorf("tail went on with %q", rest)
	}
}

func TestTailInPipes(t *testing.T) {
	c := newCluster(t, 1)
	c.start(1, strings.NewReader(strings.Repeat("line\n", 50000)), "publish", "--lines", "--wait").exits(0)

	// As with "tail | head -1". The first two commands have more to write when the pipe closes, and the last
	// has nothing.
	for _, args := range [][]string{{"tail", "--raw"}, {"tail", "--raw", "--no-follow"}, {"tail", "--raw", "--from", "50000"}} {
		tail := c.start(1, nil, args...)
		tail.prints("line")
		tail.pipe.Close()
		if exit := tail.wait(); exit != 0 || tail.stderr() != "" {
			t.Errorf("%v exited %d, saying %q", args, exit, tail.stderr())
		}
	}

	// As with "tail | less": the pipe is full, and a signal still ends it.
	tail := c.start(1, nil, "tail", "--no-follow")
	tail.prints("1 node1: line")
	if exit := tail.signal(syscall.SIGTERM).wait(); exit != exitFailure {
		t.Errorf("an interrupted history exited %d", exit)
	}
}

func TestFrozenNodeLeavesTheOutcomeUnknown(t *testing.T) {
	c := newCluster(t, 1)
	c.nodes[0].signal(syscall.SIGSTOP)
	c.start(1, nil, "publish", "--timeout", "2s", "hello").exits(exitPartial, "1 message may have been accepted", "timed out after 2s")
}
