// Package streams gives each pair of members a reliable, authenticated FIFO
// channel. A [Mesh] keeps one stream open to every peer and follows that peer's log
// on it, serves our own log likewise, and carries repair requests. A stream that
// breaks is resumed where it left off, so nothing is lost, repeated or reordered.
//
// Most applications want package node instead, which is the [Backend] of a mesh.
package streams

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/wire"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/streams")

// ErrForked means that a peer showed us a mark of ours that our log does not bear
// out. Going on would contradict what this member has already said.
var ErrForked = errors.New("this member has said more than its store remembers")

// Config describes a mesh. All fields are required.
type Config struct {
	Host    host.Host
	Keyring *keys.Keyring
	// Connect makes one attempt to connect Host to a member, unless it is connected.
	Connect func(ctx context.Context, member int) error
	Backend Backend
}

// A Mesh is one member's streams in one group. It is safe for concurrent use.
type Mesh struct {
	cfg      Config
	greeting wire.Greeting
	markKey  [32]byte
	links    []*link // by member; nil for ourselves

	notifiee network.NotifyBundle

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	awaited int           // handshakes still needed
	started chan struct{} // closed when awaited reaches zero
}

// New returns a mesh that does nothing until Start.
func New(cfg Config) *Mesh {
	group := cfg.Keyring.Group()
	m := &Mesh{
		cfg:      cfg,
		greeting: wire.Greeting{Version: wire.Version, Group: group.ID(), Key: cfg.Keyring.KeyHash()},
		markKey:  cfg.Keyring.MarkKey(),
		links:    make([]*link, group.Size()),
		awaited:  group.Threshold() - 1,
		started:  make(chan struct{}),
	}
	m.ctx, m.stop = context.WithCancel(context.Background())
	for member := range m.links {
		if member != cfg.Keyring.Self() {
			m.links[member] = newLink(m, member)
		}
	}
	m.notifiee.ConnectedF = func(_ network.Network, c network.Conn) {
		if l := m.linkTo(c); l != nil {
			signal(l.redial)
		}
	}
	if m.awaited == 0 {
		close(m.started)
	}
	return m
}

// Start begins to serve and to dial. It fails if the host already runs this group.
func (m *Mesh) Start() error {
	h, group := m.cfg.Host, m.greeting.Group
	if slices.Contains(h.Mux().Protocols(), wire.LogProtocol(group)) {
		m.stop()
		return fmt.Errorf("this host already runs a node of group %q", m.cfg.Keyring.Group().Name())
	}
	h.SetStreamHandler(wire.RepairProtocol(group), m.handler((*link).answerRepair))
	h.SetStreamHandler(wire.LogProtocol(group), m.handler((*link).serve))
	h.Network().Notify(&m.notifiee)
	h.SetStreamHandler(wire.AnyLog, refuseUnknownGroup)
	for _, l := range m.links {
		if l != nil {
			m.running.Go(l.follow)
		}
	}
	return nil
}

// Close ends every stream and waits until the backend is no longer in use. It
// leaves the host and its connections open.
func (m *Mesh) Close() {
	m.mu.Lock()
	wasOpen := m.ctx.Err() == nil
	m.stop()
	m.mu.Unlock()
	if h := m.cfg.Host; wasOpen {
		h.Network().StopNotify(&m.notifiee)
		h.RemoveStreamHandler(wire.RepairProtocol(m.greeting.Group))
		h.RemoveStreamHandler(wire.LogProtocol(m.greeting.Group))
		servesGroup := func(id libp2p.ID) bool { return strings.HasPrefix(string(id), string(wire.AnyLog)+"/") }
		if !slices.ContainsFunc(h.Mux().Protocols(), servesGroup) {
			h.RemoveStreamHandler(wire.AnyLog)
		}
	}
	m.running.Wait()
}

// Started is closed once n-f-1 peers have shown us their marks. Until then the
// store may be a stale copy, so the mesh passes on no frames, and the caller must
// add none to its log.
func (m *Mesh) Started() <-chan struct{} { return m.started }

func (m *Mesh) countHandshake() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.awaited--; m.awaited == 0 {
		close(m.started)
	}
}

// handler admits members only, and makes Close wait for the stream.
func (m *Mesh) handler(handle func(*link, network.Stream) error) network.StreamHandler {
	return func(s network.Stream) {
		l := m.linkTo(s.Conn())
		if l == nil {
			refuseUnknownGroup(s) // a stranger learns nothing, not even that it guessed right
			return
		}
		if !m.enter() {
			_ = s.Reset()
			return
		}
		defer m.running.Done()
		if err := handle(l, s); err != nil && m.ctx.Err() == nil {
			l.blameIfProvable(err)
			log.Debugw("incoming stream ended", "member", l.name, "protocol", s.Protocol(), "cause", err)
		}
	}
}

// linkTo returns nil unless the connection leads to another member.
func (m *Mesh) linkTo(c network.Conn) *link {
	if member, ok := m.cfg.Keyring.Group().Number(c.RemotePeer()); ok {
		return m.links[member]
	}
	return nil
}

func (m *Mesh) enter() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil {
		return false
	}
	m.running.Add(1)
	return true
}

// check compares a peer's greeting with ours.
func (m *Mesh) check(g wire.Greeting) *wire.Refusal {
	switch {
	case g.Version != wire.Version:
		return otherVersion(g)
	case g.Group != m.greeting.Group:
		return &wire.Refusal{Cause: wire.OtherGroup}
	case g.Key != m.greeting.Key:
		return &wire.Refusal{Cause: wire.OtherKey}
	}
	return nil
}

func otherVersion(g wire.Greeting) *wire.Refusal {
	return &wire.Refusal{Cause: wire.OtherVersion, Detail: fmt.Sprintf("it has %d, you have %d", wire.Version, g.Version)}
}

// refuseUnknownGroup needs no state, so the groups on one host can share it.
func refuseUnknownGroup(s network.Stream) {
	c := attach(context.Background(), s, smallBuffer)
	defer c.close()
	greeting, err := wire.ReadGreeting(c.reader)
	if err != nil {
		return
	}
	refusal := &wire.Refusal{Cause: wire.OtherGroup}
	if greeting.Version != wire.Version {
		refusal = otherVersion(greeting)
	}
	_ = c.refuse(refusal)
}
