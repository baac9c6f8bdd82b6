//go:build unix

package main

import (
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
)

func TestCommandsWorkOnAnEmbeddedNode(t *testing.T) {
	t.Parallel()
	g := nodetest.New(t, 1)
	n, c := g.Node(0), &cluster{t: t, dir: t.TempDir()}
	command := func(args ...string) *process { return c.start(1, nil, append(args, "--home", g.Home(0))...) }
	s, err := server.Serve(n)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()

	command("status", "--wait", patience.String()).exits(0)
	command("publish", "--wait", "from outside").exits(0)
	if got := g.Await(0, 1); string(got[0].Data) != "from outside" {
		t.Errorf("the application read %q", got[0].Data)
	}
	command("change", "--wait").exits(0)
	if _, err := n.Publish(t.Context(), []byte("from within")); err != nil || n.Status().Epoch != 1 {
		t.Fatalf("got %v in epoch %d", err, n.Status().Epoch)
	}
	if out := command("tail", "--count", "2").exits(0); !strings.Contains(out, "from outside") || !strings.Contains(out, "from within") {
		t.Errorf("tail printed %q", out)
	}
	command("run").exits(1, "in use")

	// The application has yet to close its server, and the home is free all the same.
	g.Stop(0)
	run := command("run")
	run.says("ready: 1 of 1")
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	command("status").exits(0)
}
