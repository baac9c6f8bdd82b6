// Package gate forces a schedule on a real node, by holding back what it hears from
// chosen members. Nothing is dropped, so to the node this is only a slow network.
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

// A Channel is one of the ways in which a node hears a member.
type Channel string

// The channels, by the start of their protocol IDs.
const (
	Log    Channel = "/bcrb/log"
	Repair Channel = "/bcrb/repair"
)

// A Host is a host to run one node on. All its gates are open at first.
type Host struct {
	host.Host

	mu   sync.Mutex
	shut map[gate]chan struct{} // closed when it opens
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

// Wrap puts gates before any host.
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

// NewStream is as in [host.Host]. A node hears only on the streams that it opens.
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

// Read looks at the gate afterwards, as it may have been waiting since before Shut.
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
