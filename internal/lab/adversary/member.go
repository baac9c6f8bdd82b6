// Package adversary implements a misbehaving member of a local test group. The member has a real identity and
// key share, and speaks the real wire format. Unlike a real node, it keeps a separate log for each peer that
// follows it, so it can tell different peers different things.
//
// A [Member] is honest except where a [Behaviour] says otherwise. It listens on loopback and never dials, so
// it meets only the nodes that were given its address.
//
// In an ordered epoch, an ACK is two frames: a blank ACK, and later the share. Where a behaviour speaks of ACKs, it
// means both frames. The member also takes part in the blocks, whose statements are frames like any other.
package adversary

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

const (
	retryPause = 10 * time.Millisecond
	reportGap  = 200 * time.Millisecond
	heartbeat  = time.Second
	// keptSlots is how many of a sender's delivered ciphertexts are kept, to answer requests for repair.
	keptSlots = 4 * protocol.Window
)

var errClosed = errors.New("the adversary is closed")

// A Behaviour is one way to misbehave. The comment of each says what it counts in the member's [Score].
type Behaviour interface {
	install(*Member)
}

// hooks are the points at which a Behaviour can replace the honest conduct.
type hooks struct {
	// These three run with Member.mu held.
	show    func(to int, e entry) []entry // returns what a follower gets in place of an honest frame
	heard   func(from int, e entry)       // called when a frame of a peer's log has been read
	publish func()                        // called before a message is queued

	serve    func(*logWriter) error                                   // writes a follower's stream
	report   func(position uint64) (bytes []byte, rest time.Duration) // makes the next report on a peer's log
	answer   func(*stream, wire.Query) error                          // answers one repair query
	sign     func(*stream) error                                      // answers a signing stream; nil unless the member is a FalseSigner
	repeated []func(peer int) error                                   // each is called in a loop for every peer
}

// A Score tells whether an attack got under way.
type Score struct {
	Tried     uint64 // how many misdeeds were sent
	Reactions uint64 // how many of those a correct member was seen to react to
}

// A Member is a running adversary. It is safe for concurrent use.
type Member struct {
	ring     *keys.Keyring
	group    *keys.Group
	self     int
	greeting wire.Greeting
	host     host.Host
	hooks    hooks

	tried, reactions atomic.Uint64

	tasks *task.Group
	ctx   context.Context // the context of tasks

	mu      sync.Mutex
	changed chan struct{} // closed and replaced when any field below changes
	machine *protocol.Machine
	blocks  *agreement.Blocks // nil in a causal epoch
	records map[string][]byte
	held    map[protocol.Slot]keys.Ciphertext
	drafts  []draft
	logs    []shownLog    // by follower
	cursors []wire.Cursor // by the log's owner
}

// Start runs the member whose home is dir. It writes nothing there.
func Start(dir string, behaviours ...Behaviour) (*Member, error) {
	return StartOn(libp2p.ChainOptions(
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"),
	), dir, behaviours...)
}

// StartOn is like Start, with an option that gives the host its transports and addresses.
func StartOn(transports libp2p.Option, dir string, behaviours ...Behaviour) (*Member, error) {
	ring, err := home.ReadKeyring(dir)
	if err != nil {
		return nil, err
	}
	group := ring.Group()
	m := &Member{
		ring: ring, group: group, self: ring.Self(),
		greeting: wire.Greeting{Version: wire.Version, Group: group.ID(), Key: ring.KeyHash()},
		changed:  make(chan struct{}),
		records:  map[string][]byte{},
		held:     map[protocol.Slot]keys.Ciphertext{},
		logs:     make([]shownLog, group.Size()),
		cursors:  make([]wire.Cursor, group.Size()),
	}
	if err := m.startRules(); err != nil {
		return nil, err
	}
	m.hooks = hooks{
		show:    func(_ int, e entry) []entry { return []entry{e} },
		heard:   func(int, entry) {},
		publish: func() {},
		serve:   m.serveShown,
		report:  func(position uint64) ([]byte, time.Duration) { return wire.AppendReport(nil, position), reportGap },
		answer:  m.answerHonestly,
	}
	for _, b := range behaviours {
		b.install(m)
	}
	if err := m.listen(transports); err != nil {
		return nil, fmt.Errorf("starting the adversary's host: %w", err)
	}
	return m, nil
}

func (m *Member) listen(transports libp2p.Option) (err error) {
	m.host, err = libp2p.New(
		libp2p.Identity(m.ring.Identity().PrivKey()),
		transports,
		libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
	)
	if err != nil {
		return err
	}
	m.tasks = task.NewGroup(context.Background())
	m.ctx = m.tasks.Context()
	m.host.SetStreamHandler(wire.LogProtocol(m.greeting.Group), m.handler(m.serveLog))
	m.host.SetStreamHandler(wire.RepairProtocol(m.greeting.Group), m.handler(m.serveRepair))
	if m.hooks.sign != nil {
		m.serveSigning()
	}
	for peer := range m.group.Size() {
		if peer == m.self {
			continue
		}
		for _, work := range append(slices.Clone(m.hooks.repeated), m.follow) {
			m.tasks.Go(func() {
				for m.ctx.Err() == nil {
					if work(peer) != nil {
						_ = task.Sleep(m.ctx, retryPause) // if the context has ended, the loop's condition notices
					}
				}
			})
		}
	}
	return nil
}

// Addr returns the address at which the correct members must be told to dial.
func (m *Member) Addr() multiaddr.Multiaddr {
	return m.host.Addrs()[0].Encapsulate(multiaddr.StringCast("/p2p/" + m.host.ID().String()))
}

// Host returns the member's host, for a test that makes the member dial.
func (m *Member) Host() host.Host { return m.host }

// Score returns what the behaviours have counted so far.
func (m *Member) Score() Score { return Score{Tried: m.tried.Load(), Reactions: m.reactions.Load()} }

// Close stops the member, and is safe to repeat. It returns an error if the member
// had failed by itself.
func (m *Member) Close() error {
	m.tasks.Stop(errClosed)
	err := m.host.Close()
	m.tasks.Wait()
	if cause := context.Cause(m.ctx); !errors.Is(cause, errClosed) {
		return cause
	}
	return err
}

// among reports whether a member has one of the names.
func (m *Member) among(names []string, member int) bool {
	return slices.Contains(names, m.group.Member(member).Name)
}

// await waits until done returns true. It must be called with mu held, and releases mu while it waits.
func (m *Member) await(ctx context.Context, done func() bool) error {
	for !done() {
		changed := m.changed
		m.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		case <-m.ctx.Done():
		}
		m.mu.Lock()
		if err := errors.Join(ctx.Err(), context.Cause(m.ctx)); err != nil {
			return err
		}
	}
	return nil
}
