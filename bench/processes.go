package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// processes is bcrb as a shell uses it. Each member is a `run`, fed by a
// `publish --lines` and read by a `tail --raw`.
type processes struct {
	site
	nodes, clients []*exec.Cmd
	inputs         []*lineWriter
	stop           context.CancelFunc
	running        sync.WaitGroup
}

type lineWriter struct {
	sync.Mutex
	*bufio.Writer
}

func startProcesses(ctx context.Context, s site) (group, error) {
	g := &processes{site: s}
	ctx, g.stop = context.WithCancel(ctx)
	if s.command == "" {
		return g, errors.New("this case needs --command, the path of bcrb-node; scripts/bench.sh gives it")
	}
	homes, err := home.Testnet(s.dir, s.N, s.links.base)
	if err != nil {
		return g, err
	}
	homes = homes[:s.live()]
	for _, dir := range homes {
		cmd := g.prepare(ctx, dir, "run")
		if err := g.launch(ctx, cmd, func() {}); err != nil {
			return g, err
		}
		g.nodes = append(g.nodes, cmd)
	}
	for i, dir := range homes {
		if err := await(ctx, func() bool { return g.ready(ctx, dir) }); err != nil {
			return g, err
		}
		if err := errors.Join(g.startTail(ctx, i, dir), g.startPublish(ctx, dir)); err != nil {
			return g, err
		}
	}
	return g, nil
}

func (g *processes) prepare(ctx context.Context, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, g.command, append(args, "--home", dir)...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 2 * time.Second
	cmd.SysProcAttr = diesWithParent()
	return cmd
}

// launch starts cmd, runs read, and fails the run if cmd ends before ctx does.
func (g *processes) launch(ctx context.Context, cmd *exec.Cmd, read func()) error {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	g.running.Go(func() {
		read()
		_ = cmd.Wait() // any end is a failure, and ProcessState tells which
		if ctx.Err() == nil {
			g.fail(fmt.Errorf("%v ended with %v: %s", cmd, cmd.ProcessState, &stderr))
		}
	})
	return nil
}

func (g *processes) ready(ctx context.Context, dir string) bool {
	var status node.Status
	out, err := g.prepare(ctx, dir, "status", "--json").Output()
	return err == nil && json.Unmarshal(out, &status) == nil && connected(status, g.live())
}

func (g *processes) startTail(ctx context.Context, member int, dir string) error {
	cmd := g.prepare(ctx, dir, "tail", "--raw")
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	g.clients = append(g.clients, cmd)
	return g.launch(ctx, cmd, func() {
		lines := bufio.NewReaderSize(out, g.Size+64<<10)
		for {
			line, err := lines.ReadSlice('\n')
			if errors.Is(err, bufio.ErrBufferFull) {
				g.fail(fmt.Errorf("member %d printed a line longer than any message", member))
			}
			if err != nil {
				_, _ = io.Copy(io.Discard, out) // so that tail can end
				return
			}
			g.deliver(member, line[:len(line)-1])
		}
	})
}

func (g *processes) startPublish(ctx context.Context, dir string) error {
	cmd := g.prepare(ctx, dir, "publish", "--lines")
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	g.clients = append(g.clients, cmd)
	g.inputs = append(g.inputs, &lineWriter{Writer: bufio.NewWriterSize(in, g.Batch*(g.Size+1))})
	return g.launch(ctx, cmd, func() {})
}

func (g *processes) publish(_ context.Context, member int, msgs [][]byte) error {
	in := g.inputs[member]
	in.Lock()
	defer in.Unlock()
	for _, msg := range msgs {
		_, _ = in.Write(msg) // Flush returns the first error
		_ = in.WriteByte('\n')
	}
	return in.Flush()
}

// pids returns the IDs of the `run` processes, and of all.
func (g *processes) pids() (nodes, all []int) {
	for _, cmd := range g.nodes {
		nodes = append(nodes, cmd.Process.Pid)
	}
	for _, cmd := range g.clients {
		all = append(all, cmd.Process.Pid)
	}
	return nodes, append(all, nodes...)
}

func (g *processes) close() error {
	g.stop()
	g.running.Wait()
	return nil
}
