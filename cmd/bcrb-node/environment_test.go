//go:build unix

package main

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

// stopFirst stops member 1, for a test that starts it in its own way.
func (c *cluster) stopFirst() {
	c.t.Helper()
	c.nodes[0].signal(syscall.SIGTERM).exits(0)
}

// shell runs a command line in member 1's home, with both its outputs sent to out.
func (c *cluster) shell(out *os.File, line string) *process {
	c.t.Helper()
	cmd := exec.CommandContext(c.t.Context(), "sh", "-c", line)
	cmd.Env = append(os.Environ(), "BCRB_HOME="+c.home(1))
	cmd.Stdout, cmd.Stderr = out, out
	if err := cmd.Start(); err != nil {
		c.t.Fatal(err)
	}
	p := &process{t: c.t, cmd: cmd}
	limit := time.AfterFunc(testTimeout, func() { _ = cmd.Process.Kill() })
	c.t.Cleanup(func() {
		p.wait()
		limit.Stop()
	})
	return p
}

func (c *cluster) shellLogged(line string) *process {
	c.t.Helper()
	log, err := os.CreateTemp(c.dir, "log")
	if err != nil {
		c.t.Fatal(err)
	}
	defer log.Close()
	p := c.shell(log, line)
	p.errPath = log.Name()
	return p
}

// fullPipe returns both ends of a pipe whose buffer is full.
func fullPipe(t *testing.T) (w, r *os.File) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close(); w.Close() })
	raw, err := w.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			for full := error(nil); full == nil; {
				_, full = syscall.Write(int(fd), []byte{'.'})
			}
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	return w, r
}

func TestUnreadOutputBlocksNothing(t *testing.T) {
	for _, kind := range []string{"full", "closed"} {
		t.Run(kind, func(t *testing.T) {
			c := newCluster(t, 1)
			c.stopFirst()
			out, reader := fullPipe(t)
			if kind == "closed" {
				reader.Close()
			}
			run := c.shell(out, "exec bcrb-node run --log-level debug")
			c.awaitReady(1)
			c.start(1, nil, "publish", "--wait", "heard").exits(0)

			if exit := c.shell(out, "exec bcrb-node publish --file missing").wait(); exit != exitFailure {
				t.Errorf("a publish with nowhere to complain exited %d", exit)
			}
			// Once its message is delivered, the command has nothing left to do but print the seq.
			publish := c.shell(out, "exec bcrb-node publish unheard")
			c.start(1, nil, "tail", "--count", "2").exits(0)
			if kind == "full" {
				publish.signal(syscall.SIGTERM)
			}
			if exit, want := publish.wait(), map[string]int{"full": exitPartial, "closed": 0}[kind]; exit != want {
				t.Errorf("publish exited %d, want %d", exit, want)
			}
			if exit := run.signal(syscall.SIGTERM).wait(); exit != 0 {
				t.Errorf("run exited %d", exit)
			}
		})
	}
}

func TestQueueKeepsTheLastLinesAndCountsTheRest(t *testing.T) {
	r, w := io.Pipe()
	q := &queue{w: w}
	const lines = queueLimit / 4
	for i := range lines {
		fmt.Fprintf(q, "%07d\n", i)
	}
	fmt.Fprintln(q, "last")
	var text []byte
	for buf := make([]byte, queuePiece); !bytes.HasSuffix(text, []byte("last\n")); {
		n, _ := r.Read(buf)
		text = append(text, buf[:n]...)
	}
	told := 0
	for line := range strings.Lines(strings.TrimSuffix(string(text), "last\n")) {
		count := 1
		_, _ = fmt.Sscanf(line, "bcrb-node: %d line", &count)
		told += count
	}
	if told != lines || len(text) > queueLimit+2*queuePiece {
		t.Errorf("%d bytes account for %d of %d lines", len(text), told, lines)
	}
}

func TestHangUp(t *testing.T) {
	c := newCluster(t, 1)
	if signal.Ignored(syscall.SIGHUP) {
		// Children inherit an ignored signal, but not a handled one.
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
		c.stopFirst()
		c.nodes[0] = c.start(1, nil, "run")
		c.awaitReady(1)
	}
	tail := c.start(1, nil, "tail")
	publish, feed := c.startFed(1, "publish", "--lines")
	fmt.Fprintln(feed, "one")
	tail.prints("1 node1: one")
	publish.signal(syscall.SIGHUP).exits(exitPartial, "1 message accepted", "interrupted")
	tail.signal(syscall.SIGHUP).exits(0)
	c.nodes[0].signal(syscall.SIGHUP).exits(0, "stopped")

	run := c.shellLogged("trap '' HUP; exec bcrb-node run") // as nohup does
	c.awaitReady(1)
	run.signal(syscall.SIGHUP)
	c.start(1, nil, "publish", "--wait", "still here").exits(0)
	c.awaitReady(1)
}

func TestHoardedConnections(t *testing.T) {
	c := newCluster(t, 1)
	c.stopFirst()
	run := c.shellLogged("ulimit -n 128; exec bcrb-node run --metrics 127.0.0.1:0")
	c.awaitReady(1)
	metrics := regexp.MustCompile(`http://([^/]*)/metrics`).FindStringSubmatch(run.stderr())[1]

	short, err := os.MkdirTemp("", "bcrb") // the home's own path may be too long for a socket
	if err == nil {
		defer os.RemoveAll(short)
		err = os.Symlink(c.home(1), short+"/h")
	}
	if err != nil {
		t.Fatal(err)
	}
	var first []net.Conn
	for i := range 120 {
		for network, address := range map[string]string{"unix": short + "/h/node.sock", "tcp": metrics} {
			conn, err := net.Dial(network, address)
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			if i == 0 {
				first = append(first, conn)
			}
		}
	}
	c.start(1, bytes.NewReader(make([]byte, 1<<20)), "publish", "--wait", "--timeout", "40s").exits(0)
	resp, err := (&http.Client{Timeout: 20 * time.Second}).Get("http://" + metrics + "/readyz")
	if err != nil || resp.StatusCode != http.StatusOK {
		t.Fatalf("/readyz gave %v, %v", resp, err)
	}
	resp.Body.Close()
	for _, conn := range first {
		if text, _ := io.ReadAll(conn); !strings.Contains(string(text), "place") {
			t.Errorf("a %s connection was dropped with %q", conn.RemoteAddr().Network(), text)
		}
	}
}

func TestCommandsBesideAnEmbeddedNode(t *testing.T) {
	c := newCluster(t, 1)
	c.stopFirst()
	n, err := node.Open(t.Context(), c.home(1))
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	for _, command := range []string{"status", "publish", "tail", "chat"} {
		c.start(1, nil, command).exits(exitFailure, "a node is running", "has no socket there", "must call server.Serve")
	}

	s, err := server.Serve(n)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	c.start(1, nil, "publish", "--wait", "from outside").prints("1")
	c.start(1, nil, "change", "--wait").exits(0)
	c.start(1, nil, "run").exits(exitFailure, "in use")

	// The application has not closed its server yet, but another node can already use the home.
	n.Close()
	c.start(1, nil, "run").says("ready: 1 of 1")
	s.Close()
	c.start(1, nil, "tail").prints("1 node1: from outside")
}
