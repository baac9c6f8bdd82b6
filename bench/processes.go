//go:build !release

package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// processes is bcrb as a shell uses it. Each member is a `run`, fed by a
// `publish --lines` and read by a `tail --raw`.
type processes struct {
	site
	members []*rig.Member
	clients []*exec.Cmd
	inputs  []*lineWriter
	stop    context.CancelFunc
	running sync.WaitGroup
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
	for _, dir := range homes[:s.live()] {
		g.members = append(g.members, rig.Adopt(s.command, dir, s.fail))
	}
	if err := rig.Start(ctx, g.members...); err != nil {
		return g, err
	}
	if err := rig.AwaitLinks(ctx, g.members...); err != nil {
		return g, err
	}
	for i := range g.members {
		if err := errors.Join(g.startTail(ctx, i), g.startPublish(ctx, i)); err != nil {
			return g, err
		}
	}
	return g, nil
}

// launch starts a client, runs read, and fails the run if it ends before ctx does.
func (g *processes) launch(ctx context.Context, cmd *exec.Cmd, read func()) error {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	g.clients = append(g.clients, cmd)
	g.running.Go(func() {
		read()
		_ = cmd.Wait() // any end is a failure, and ProcessState tells which
		if ctx.Err() == nil {
			g.fail(fmt.Errorf("%v ended with %v: %s", cmd, cmd.ProcessState, &stderr))
		}
	})
	return nil
}

func (g *processes) startTail(ctx context.Context, member int) error {
	cmd := g.members[member].Command(ctx, g.command, "tail", "--raw")
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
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

func (g *processes) startPublish(ctx context.Context, member int) error {
	cmd := g.members[member].Command(ctx, g.command, "publish", "--lines")
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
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
	nodes = rig.PIDs(g.members...)
	for _, cmd := range g.clients {
		all = append(all, cmd.Process.Pid)
	}
	return nodes, append(all, nodes...)
}

func (g *processes) close() error {
	g.stop()
	g.running.Wait()
	rig.Kill(g.members...)
	return nil
}
