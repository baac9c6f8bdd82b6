//go:build unix

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

// A cluster is a test group whose members are bcrb-node processes.
type cluster struct {
	t     *testing.T
	dir   string
	nodes []*process // member i is nodes[i-1]
	env   []string   // for every command
}

// newCluster starts a group and waits until it is ready. Every node gets runFlags.
func newCluster(t *testing.T, size int, runFlags ...string) *cluster {
	t.Helper()
	t.Parallel()
	port, err := freePorts(size)
	if err != nil {
		t.Fatal(err)
	}
	c := &cluster{t: t, dir: t.TempDir(), nodes: make([]*process, size)}
	if out, err := exec.Command("bcrb-node", "testnet", "--dir", c.dir, "--nodes", fmt.Sprint(size), "--base-port", fmt.Sprint(port)).CombinedOutput(); err != nil {
		t.Fatalf("testnet: %v\n%s", err, out)
	}
	for i := 1; i <= size; i++ {
		c.nodes[i-1] = c.start(i, nil, append([]string{"run"}, runFlags...)...)
	}
	for i := 1; i <= size; i++ {
		c.awaitReady(i)
	}
	return c
}

func (c *cluster) home(member int) string { return filepath.Join(c.dir, fmt.Sprint("node", member)) }

func (c *cluster) awaitReady(member int) {
	c.t.Helper()
	c.start(member, nil, "status", "--wait", testTimeout.String()).exits(0)
}

func (c *cluster) status(member int) (status node.Status, exit int) {
	c.t.Helper()
	p := c.start(member, nil, "status", "--json")
	if err := json.Unmarshal([]byte(p.output()), &status); err != nil {
		c.t.Fatalf("status --json: %v\n%s", err, p.stderr())
	}
	return status, p.wait()
}

// A process is a running bcrb-node command. It is killed when the test ends, or after ten times testTimeout.
type process struct {
	t       *testing.T
	cmd     *exec.Cmd
	pipe    *os.File
	stdout  *bufio.Reader
	errPath string
}

func (c *cluster) start(member int, stdin io.Reader, args ...string) *process {
	c.t.Helper()
	check := func(err error) {
		if err != nil {
			c.t.Fatal(err)
		}
	}
	stdout, childStdout, err := os.Pipe()
	check(err)
	defer childStdout.Close()
	stderr, err := os.CreateTemp(c.dir, "stderr")
	check(err)
	defer stderr.Close()

	ctx, kill := context.WithTimeout(context.Background(), 10*testTimeout)
	cmd := exec.CommandContext(ctx, "bcrb-node", args...)
	cmd.Env = slices.Concat(os.Environ(), []string{"BCRB_HOME=" + c.home(member), "BCRB_URL=", "BCRB_TOKEN="}, c.env)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, childStdout, stderr
	p := &process{t: c.t, cmd: cmd, pipe: stdout, stdout: bufio.NewReader(stdout), errPath: stderr.Name()}
	c.t.Cleanup(func() {
		kill()
		p.wait()
		stdout.Close()
		if text := p.stderr(); strings.Contains(text, "DATA RACE") {
			c.t.Error(text)
		} else if c.t.Failed() && text != "" {
			c.t.Logf("node%d %s:\n%s", member, args[0], text)
		}
	})
	check(cmd.Start())
	return p
}

// startFed starts a command whose standard input the test writes.
func (c *cluster) startFed(member int, args ...string) (*process, *os.File) {
	c.t.Helper()
	stdin, feed, err := os.Pipe()
	if err != nil {
		c.t.Fatal(err)
	}
	defer stdin.Close()
	c.t.Cleanup(func() { feed.Close() })
	return c.start(member, stdin, args...), feed
}

func (p *process) stderr() string {
	text, _ := os.ReadFile(p.errPath)
	return string(text)
}

// output returns the rest of standard output.
func (p *process) output() string {
	text, _ := io.ReadAll(p.stdout)
	return string(text)
}

func (p *process) wait() (exit int) {
	if p.cmd.ProcessState == nil {
		_ = p.cmd.Wait() // ProcessState has the result
	}
	return p.cmd.ProcessState.ExitCode()
}

// exits checks the exit status, and that standard error has each of the
// phrases. It returns the rest of standard output.
func (p *process) exits(want int, phrases ...string) string {
	p.t.Helper()
	out := p.output()
	if got := p.wait(); got != want {
		p.t.Fatalf("%v: exit status %d, want %d\n%s", p.cmd.Args, got, want, p.stderr())
	}
	for _, phrase := range phrases {
		p.says(phrase)
	}
	return out
}

func (p *process) says(phrase string) {
	p.t.Helper()
	if !eventually(func() bool { return strings.Contains(p.stderr(), phrase) || p.cmd.ProcessState != nil }) || !strings.Contains(p.stderr(), phrase) {
		p.t.Fatalf("%v did not say %q:\n%s", p.cmd.Args, phrase, p.stderr())
	}
}

func (p *process) prints(want string) {
	p.t.Helper()
	if line, err := p.stdout.ReadString('\n'); line != want+"\n" {
		p.t.Fatalf("%v printed %q, %v; want %q", p.cmd.Args, line, err, want)
	}
}

func (p *process) signal(sig syscall.Signal) *process {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatal(err)
	}
	return p
}
