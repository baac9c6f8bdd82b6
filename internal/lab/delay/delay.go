// Package delay has a TCP proxy that makes loopback links as slow as distant ones. It is for machines on
// which the kernel cannot add such a delay.
package delay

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
	// chunksUnderWay limits the chunks that are delayed in one direction of one connection. It is far more
	// than any test has in flight, so the proxy delays but never throttles.
	chunksUnderWay = 4096
)

// Source is the address from which a proxy dials. Nothing else uses it, so it shows that a connection came
// through a proxy.
var Source = netip.MustParseAddr("127.0.0.2")

// A Proxy forwards TCP connections and holds every byte for a fixed time, in
// both directions.
type Proxy struct {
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

// New returns a proxy that forwards nothing yet.
func New(delay time.Duration) *Proxy {
	p := &Proxy{delay: delay}
	p.buffers.New = func() any { return new([chunkSize]byte) }
	p.ctx, p.stop = context.WithCancel(context.Background())
	return p
}

// Close cuts every connection.
func (p *Proxy) Close() error {
	p.stop()
	p.running.Wait()
	return nil
}

// Relayed returns how many bytes the proxy has read since the last call.
func (p *Proxy) Relayed() uint64 { return p.relayed.Swap(0) }

// Forward listens at the HOST:PORT from, and forwards each connection to the HOST:PORT to.
func (p *Proxy) Forward(from, to string) error {
	listener, err := net.Listen("tcp", from)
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

func (p *Proxy) join(in net.Conn, to string) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: Source.AsSlice()}}
	out, err := dialer.Dial("tcp", to)
	if err != nil {
		in.Close()
		return
	}
	// When either direction ends, both end, after the delay.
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

func (p *Proxy) read(ctx context.Context, from net.Conn, queue chan<- chunk) {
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

func (p *Proxy) write(ctx context.Context, to net.Conn, queue <-chan chunk) {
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
