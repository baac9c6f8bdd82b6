//go:build unix

package main

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

func TestMemberIsRemovedAgainstItsWill(t *testing.T) {
	c := newCluster(t, 4)
	leaversTail, tail := c.start(4, nil, "tail", "--raw"), c.start(3, nil, "tail", "--raw")
	chat, typed := c.startFed(2, "chat")
	leaversChat, _ := c.startFed(4, "chat")
	fmt.Fprintln(typed, "before")
	leaversChat.prints("1 node2: before")
	leaversTail.prints("before")
	tail.prints("before")

	rival := c.start(4, nil, "change", "--remove", "node1", "--wait")
	rival.says("approved by node4")
	fingerprint := c.start(1, nil, "change", "--remove", "node4").exits(0, "warning: f falls from 1 to 0")
	c.start(2, nil, "approve", strings.TrimSpace(fingerprint)).exits(0)
	c.start(3, nil, "approve", strings.ToUpper(strings.TrimSpace(fingerprint)), "--wait").exits(0)
	rival.exits(exitFailure, "lost")

	fmt.Fprintln(typed, "after")
	tail.prints("after")
	chat.says("before index 2: node4 left")
	typed.Close()
	if got := chat.exits(0); got != "1 node2: before\n2 node2: after\n" {
		t.Errorf("chat printed %q", got)
	}

	c.nodes[3].says("bcrb-node: left: ")
	c.nodes[3].says("bcrb-node: released: ")
	c.start(4, nil, "publish", "let me in").exits(exitFailure, "nothing was sent", "left")
	c.start(4, nil, "change").exits(exitFailure, "left")
	c.start(4, nil, "status", "--wait", "1h").exits(exitFailure, "left the group, and released")
	if status, _ := c.status(4); !status.Left || !status.Released || status.Delivered != 1 {
		t.Errorf("the leaver's status is %+v", status)
	}
	const told = "has left the group, so its history ends at index 1"
	if rest := leaversTail.exits(exitFailure, told); rest != "" {
		t.Errorf("the leaver read %q", rest)
	}
	leaversChat.exits(exitFailure, told)
	if got := c.start(4, nil, "tail", "--raw").exits(exitFailure, told); got != "before\n" {
		t.Errorf("a new follower printed %q", got)
	}
	c.start(4, nil, "tail", "--no-follow").exits(0)
	c.nodes[3].signal(syscall.SIGTERM).exits(0)
}

func TestWaitingOutlastsARestart(t *testing.T) {
	c := newCluster(t, 2)
	change := c.start(1, nil, "change", "--wait")
	change.says("waiting for node2")
	c.nodes[0].signal(syscall.SIGKILL).wait()
	c.start(1, nil, "run")
	fingerprint, _ := change.stdout.ReadString('\n')
	c.awaitReady(1)
	c.start(2, nil, "approve", strings.TrimSpace(fingerprint)).exits(0)
	change.exits(0, "the change is made")
}

func TestAnnouncerPrintsOnceAndWithinItsQuota(t *testing.T) {
	var said []string
	announcer := newAnnouncer(func(line string) { said = append(said, line) })
	for _, now := range [][]string{{"a"}, {"a", "b"}, {"b"}, {"a", "b"}, {"due in 1m0s"}, {"due in 59s"}} {
		announcer.announce(now)
	}
	if !slices.Equal(said, []string{"a", "b", "a", "due in 1m0s"}) {
		t.Errorf("it said %q", said)
	}
	for i := range 10 * announceBurst {
		announcer.announce([]string{fmt.Sprint(i)})
	}
	if len(said) > announceBurst+1 {
		t.Errorf("it said %d lines", len(said))
	}
}

func TestStatusShowsCopyingAndKeepsPeersWordsAsText(t *testing.T) {
	text := formatStatus(node.Status{
		Epoch: 2, SinceEpoch: 2, Oldest: 41, Delivered: 50, Unproven: 1, Rejoining: []string{"bob"}, Notes: []string{"a\nnote"},
		Proposals: []node.Proposal{{Renewal: true, Stage: "ceremony", WaitingFor: []node.Awaited{
			{Name: "n10", Reason: "said \x1b[2J"}, {Name: "n9", Reason: "said \x1b[2J"}, {Name: "n1"},
		}}},
	}, false)
	for _, want := range []string{
		"40 messages to go\n", "1 step that too few", "bob asks to rejoin\n", `a\nnote`, "a renewal",
		"making the new key, waiting for n1, n9 and n10\n", `waiting for n9 and n10: said \x1b[2J`,
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}
