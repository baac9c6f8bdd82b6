package chat

import (
	"regexp"
	"testing"

	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestShowsWhoJoinedAndLeft(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 2)
	serve(t, g, 0)
	serve(t, g, 1)
	stayer, leaver := startSession(t, g.Home(0)), startSession(t, g.Home(1))
	stayer.say("before")
	stayer.see("node1 │ before")
	origin := stayer.status.origin()

	g.Change(1, 1)
	stayer.see("── node3 joined; node2 left ──")
	leaver.see("This member has left the group")
	stayer.say("after")
	stayer.see("node1 │ after")
	if !regexp.MustCompile(`^[^;]*before.*\n── node3 joined; node2 left ──.*\n(─.*\n)?\d\d:\d\d node1 │ after[^j]*$`).MatchString(stayer.screen()) {
		t.Errorf("the change is not once between the messages:\n%s", stayer.screen())
	}
	if stayer.status.origin() != origin {
		t.Error("the change passed for another node")
	}
}
