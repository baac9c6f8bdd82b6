package bootstrap

import (
	"context"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// holes keeps a socket dialling after a TCP hole punch has failed, for as long as our NAT remembers the
// mapping (the hole) that the punch made.
//
// The two ends of a punch never dial at exactly the same moment. In the first punch, that does no harm: if the
// peer's SYN comes too early, our NAT drops it. In the next punch, an early SYN gets in through the hole that the
// first punch left. If none of our sockets is dialling then, our listener answers the SYN. The NAT rejects that
// answer, because it does not match the SYN of ours that made the hole. The listener's half-open socket then
// blocks this pair of ports for a minute. But if one of our sockets is still dialling, the early SYN completes
// that socket's connection, and our next punch uses that connection.
type holes struct {
	tasks *task.Group

	mu   sync.Mutex
	open map[string]*hole // by remote address
}

// A hole is one dial, which may go on after the punch that started it has failed.
type hole struct {
	interrupt context.CancelFunc
	result    chan dialResult // closed once the result has been taken, or thrown away
}

type dialResult struct {
	conn net.Conn
	err  error
}

// A punchDialer passes the dials of hole punches to holes, and makes all other dials directly.
type punchDialer struct {
	tcp.ContextDialer
	holes *holes
}

func (d punchDialer) DialContext(ctx context.Context, kind, address string) (net.Conn, error) {
	if punching, _, _ := network.GetSimultaneousConnect(ctx); !punching {
		return d.ContextDialer.DialContext(ctx, kind, address)
	}
	// Use the earlier dial's connection if it has one. Otherwise replace that dial, because an old socket
	// repeats its SYN less and less often.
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

// begin starts a dial that may last for holeLife. It returns nil if too many holes are open, or if the host
// is closing.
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
