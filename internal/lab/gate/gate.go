// Package gate lets a test force a schedule on a real node, by holding back what the node receives from
// chosen members. There is one gate for each member and kind of stream. Nothing is dropped, so to the node
// this looks only like a slow network.
package gate

import (
	"context"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/bcrb-net/bcrb/internal/home"
)

// A Channel is a kind of stream on which a node receives from a member.
type Channel string

// The channels, by the start of their protocol IDs.
const (
	Log    Channel = "/bcrb/log"
	Repair Channel = "/bcrb/repair"
)

// A Host is a libp2p host with gates, to run one node on. All its gates are open at first.
type Host struct {
	host.Host

	mu   sync.Mutex
	shut map[gate]chan struct{} // each channel is closed when its gate opens
}

type gate struct {
	from    peer.ID
	channel Channel
}

// NewHost returns a loopback host with the identity of the home in dir.
func NewHost(dir string) (*Host, error) {
	id, err := home.ReadIdentity(dir)
	if err != nil {
		return nil, err
	}
	h, err := libp2p.New(libp2p.Identity(id.PrivKey()), libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.DisableRelay(), libp2p.DisableMetrics())
	if err != nil {
		return nil, err
	}
	return Wrap(h), nil
}

// Wrap adds gates to any host.
func Wrap(h host.Host) *Host { return &Host{Host: h, shut: map[gate]chan struct{}{}} }

// Shut holds back all that arrives on a channel from those members, from now on.
func (h *Host) Shut(channel Channel, from ...peer.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range from {
		if g := (gate{id, channel}); h.shut[g] == nil {
			h.shut[g] = make(chan struct{})
		}
	}
}

// Open lets everything through again.
func (h *Host) Open() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, opened := range h.shut {
		close(opened)
	}
	clear(h.shut)
}

// NewStream is like [host.Host.NewStream], and puts the stream behind its gate. A node receives logs and
// repairs only on streams that it opens itself, so incoming streams need no gate.
func (h *Host) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, id, protocols...)
	if err != nil {
		return nil, err
	}
	for _, channel := range []Channel{Log, Repair} {
		if strings.HasPrefix(string(s.Protocol()), string(channel)) {
			ctx, reset := context.WithCancel(context.Background())
			return &stream{Stream: s, host: h, gate: gate{id, channel}, ended: ctx.Done(), end: reset}, nil
		}
	}
	return s, nil
}

type stream struct {
	network.Stream
	host  *Host
	gate  gate
	ended <-chan struct{}
	end   context.CancelFunc
}

// Read checks the gate after reading, because the read may have been waiting since before Shut was called.
func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.host.mu.Lock()
	opened := s.host.shut[s.gate]
	s.host.mu.Unlock()
	if opened == nil {
		return n, err
	}
	select {
	case <-opened:
		return n, err
	case <-s.ended:
		return 0, network.ErrReset
	}
}

func (s *stream) Reset() error {
	s.end()
	return s.Stream.Reset()
}
