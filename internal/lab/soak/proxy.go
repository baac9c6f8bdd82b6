//go:build unix

package main

import (
	"context"
	"io"
	"net"
	"sync"
)

// A proxy stands at a member's address in the group file, and can cut what it carries.
// Members also learn each other's real ports, so some connections go around it.
type proxy struct {
	listener net.Listener
	target   string
	running  sync.WaitGroup
	cancel   context.CancelFunc

	mu    sync.Mutex
	conns map[*net.TCPConn]bool
}

func startProxy(ctx context.Context, addr, target string) (*proxy, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	p := &proxy{listener: listener, target: target, cancel: cancel, conns: map[*net.TCPConn]bool{}}
	p.running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.carry(ctx, conn.(*net.TCPConn)) })
		}
	})
	return p, nil
}

func (p *proxy) carry(ctx context.Context, in *net.TCPConn) {
	defer in.Close()
	defer context.AfterFunc(ctx, func() { in.Close() })()
	out, err := net.Dial("tcp", p.target)
	if err != nil {
		return
	}
	p.mu.Lock()
	p.conns[in] = true
	p.mu.Unlock()
	pump := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // however it ends, both sides are to see it
		to.Close()
		from.Close()
	}
	p.running.Go(func() { pump(out, in) })
	pump(in, out)
	p.mu.Lock()
	delete(p.conns, in)
	p.mu.Unlock()
}

// cut resets every connection, with whatever is in flight, and returns how many.
func (p *proxy) cut() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	count := len(p.conns)
	for conn := range p.conns {
		_ = conn.SetLinger(0)
		conn.Close()
	}
	clear(p.conns)
	return count
}

func (p *proxy) close() {
	p.cancel()
	p.listener.Close()
	p.running.Wait()
}
