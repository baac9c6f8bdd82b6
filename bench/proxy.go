package main

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

const (
	chunkSize = 64 << 10
	// chunksUnderWay bounds one direction of one connection. It is far more
	// than any case keeps on a link, so the proxy delays but never throttles.
	chunksUnderWay = 4096
)

// proxySource is the address that only the proxy dials from.
var proxySource = netip.MustParseAddr("127.0.0.2")

// A proxy forwards TCP connections and holds every byte for a fixed time, in
// both directions.
type proxy struct {
	delay   time.Duration
	relayed atomic.Uint64
	buffers sync.Pool
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

type chunk struct {
	buffer *[chunkSize]byte
	size   int
	due    time.Time
}

func newProxy(delay time.Duration) *proxy {
	p := &proxy{delay: delay}
	p.buffers.New = func() any { return new([chunkSize]byte) }
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

func (p *proxy) Close() error {
	p.stop()
	p.running.Wait()
	return nil
}

func (p *proxy) forward(from, to port) error {
	listener, err := net.Listen("tcp", from.String())
	if err != nil {
		return err
	}
	context.AfterFunc(p.ctx, func() { listener.Close() })
	p.running.Go(func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { p.join(in, to) })
		}
	})
	return nil
}

func (p *proxy) join(in net.Conn, to port) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: proxySource.AsSlice()}}
	out, err := dialer.Dial("tcp", to.String())
	if err != nil {
		in.Close()
		return
	}
	// Either direction's end, after its delay, ends both.
	ctx, hangUp := context.WithCancel(p.ctx)
	defer hangUp()
	for _, ends := range [][2]net.Conn{{in, out}, {out, in}} {
		queue := make(chan chunk, chunksUnderWay)
		p.running.Go(func() { p.read(ctx, ends[0], queue) })
		p.running.Go(func() { p.write(ctx, ends[1], queue); hangUp() })
	}
	<-ctx.Done()
	in.Close()
	out.Close()
}

func (p *proxy) read(ctx context.Context, from net.Conn, queue chan<- chunk) {
	defer close(queue)
	for {
		buffer := p.buffers.Get().(*[chunkSize]byte)
		size, err := from.Read(buffer[:])
		if err != nil {
			return
		}
		p.relayed.Add(uint64(size))
		select {
		case queue <- chunk{buffer, size, time.Now().Add(p.delay)}:
		case <-ctx.Done():
			return
		}
	}
}

func (p *proxy) write(ctx context.Context, to net.Conn, queue <-chan chunk) {
	for c := range queue {
		if task.Sleep(ctx, time.Until(c.due)) != nil {
			return
		}
		if _, err := to.Write(c.buffer[:c.size]); err != nil {
			return
		}
		p.buffers.Put(c.buffer)
	}
}
