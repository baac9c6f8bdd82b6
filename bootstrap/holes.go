package bootstrap

import (
	"context"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// holes keeps a connecting socket behind each hole that a failed TCP punch leaves in our NAT.
//
// The two ends of a punch never dial at the same instant. In the first punch, our NAT drops
// a SYN that comes early. In the next one that SYN enters the old hole. If no socket of ours
// is connecting, the listener answers it, the NAT rejects an answer that does not fit the
// hole, and the half-open socket blocks this pair of ports for a minute. A socket that is
// still connecting turns the same SYN into a connection, which our own punch then takes over.
type holes struct {
	tasks *task.Group

	mu   sync.Mutex
	open map[string]*hole // by remote address
}

// A hole is one dial, which may outlast the punch that began it.
type hole struct {
	interrupt context.CancelFunc
	result    chan dialResult // closed once the result has been taken, or thrown away
}

type dialResult struct {
	conn net.Conn
	err  error
}

// A punchDialer makes the dials of hole punches through holes, and all others directly.
type punchDialer struct {
	tcp.ContextDialer
	holes *holes
}

func (d punchDialer) DialContext(ctx context.Context, kind, address string) (net.Conn, error) {
	if punching, _, _ := network.GetSimultaneousConnect(ctx); !punching {
		return d.ContextDialer.DialContext(ctx, kind, address)
	}
	// An old socket that has not connected is replaced, as it repeats its SYN ever more rarely.
	if conn := d.holes.takeOver(address); conn != nil {
		return conn, nil
	}
	h := d.holes.begin(address, func(ctx context.Context) (net.Conn, error) { return d.ContextDialer.DialContext(ctx, kind, address) })
	if h == nil {
		return d.ContextDialer.DialContext(ctx, kind, address)
	}
	select {
	case r, ours := <-h.result:
		if !ours {
			return nil, errNoAnswer
		}
		return r.conn, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// takeOver ends any earlier dial of an address, and returns its connection if it has one.
func (hs *holes) takeOver(address string) net.Conn {
	hs.mu.Lock()
	h := hs.open[address]
	hs.mu.Unlock()
	if h == nil {
		return nil
	}
	h.interrupt()
	return (<-h.result).conn
}

// begin returns nil if too many holes are open, or the host is closing.
func (hs *holes) begin(address string, dial func(context.Context) (net.Conn, error)) *hole {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if len(hs.open) >= maxHoles {
		return nil
	}
	life, end := context.WithTimeout(hs.tasks.Context(), holeLife)
	dialling, interrupt := context.WithCancel(life)
	h := &hole{interrupt: interrupt, result: make(chan dialResult)}
	if !hs.tasks.Go(func() {
		defer end()
		defer hs.forget(address, h)
		conn, err := dial(dialling)
		select {
		case h.result <- dialResult{conn, err}:
		case <-life.Done():
			if conn != nil {
				_ = conn.Close()
			}
		}
	}) {
		end()
		return nil
	}
	hs.open[address] = h
	return h
}

func (hs *holes) forget(address string, h *hole) {
	close(h.result)
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.open[address] == h {
		delete(hs.open, address)
	}
}
