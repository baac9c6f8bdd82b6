package bootstrap

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// A heldDialer connects when the test hands it a connection. It says when it is interrupted.
type heldDialer struct {
	conns       chan net.Conn
	interrupted chan struct{}
}

func (d heldDialer) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	select {
	case conn := <-d.conns:
		return conn, nil
	case <-ctx.Done():
		d.interrupted <- struct{}{}
		return nil, ctx.Err()
	}
}

// The scenario punch-again of scripts/netns-test.sh tries this on real NATs.
func TestAFailedPunchGoesOnDiallingForTheNext(t *testing.T) {
	tasks, held := task.NewGroup(t.Context()), heldDialer{make(chan net.Conn), make(chan struct{}, 8)}
	dialer := punchDialer{held, &holes{tasks: tasks, open: map[string]*hole{}}}
	punching := network.WithSimultaneousConnect(t.Context(), true, "test")
	over, cancel := context.WithCancel(punching)
	cancel()
	fail := func(wantInterrupted int) {
		t.Helper()
		if _, err := dialer.DialContext(over, "tcp", "peer"); !errors.Is(err, context.Canceled) || len(held.interrupted) != wantInterrupted {
			t.Fatalf("the punch ended with %v, and %d dials are interrupted", err, len(held.interrupted))
		}
	}
	fail(0)
	fail(1) // the second punch replaces the first one's dial

	early, _ := net.Pipe()
	held.conns <- early
	if conn, err := dialer.DialContext(punching, "tcp", "peer"); conn != early {
		t.Errorf("the next punch did not get the connection: %v", err)
	}

	fail(1)
	unwanted, theirs := net.Pipe()
	held.conns <- unwanted
	tasks.Stop(nil)
	tasks.Wait()
	if _, err := theirs.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || len(dialer.holes.open) > 0 {
		t.Errorf("a connection that no punch took was left with %v", err)
	}
}
