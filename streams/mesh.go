// Package streams gives each pair of members a reliable, authenticated FIFO
// channel. A [Mesh] keeps one stream open to every peer and follows that peer's log
// on it, serves our own log likewise, and carries repair requests and the statements
// that close an epoch. A log's stream that breaks is resumed where it left off, so
// nothing is lost, repeated or reordered.
//
// Most applications want package node instead, which is the [Backend] of a mesh.
package streams

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/streams")

// ErrForked means that our store is behind what this member has said: a peer showed
// us a mark of ours that our log or our statements do not bear out, or more peers than
// can be lying have pruned frames that we lack. Going on could contradict what was said.
var ErrForked = errors.New("this member has said more than its store remembers")

// Config describes a mesh. All fields but the last two are required.
type Config struct {
	Host    host.Host
	Keyring *keys.Keyring
	// Connect makes one attempt to connect Host to a member, unless it is connected.
	Connect func(ctx context.Context, member int) error
	Backend Backend
	// SharedHost says that other groups or protocols use Host's connections too. The
	// mesh then never lets a stream of its own block them, and gives the transports ten
	// minutes to close one that has gone silent. But once a newer connection with that
	// peer has come, it closes one on which its own streams have been quiet for 7 s.
	SharedHost bool
	// Statements, if set, lets the group close its epoch.
	Statements StatementBackend
}

// A Mesh is one member's streams in one group. It is safe for concurrent use.
type Mesh struct {
	cfg                 Config
	greeting            wire.Greeting
	markKey             [32]byte
	lastMark            atomic.Pointer[Mark]
	marker              *statementMarker
	links               []*link     // by member; nil for ourselves
	followingStatements atomic.Bool // FollowStatements has been called

	notifiee network.NotifyBundle

	tasks *task.Group
	ctx   context.Context // that of tasks

	made    time.Time
	started chan struct{} // closed when no handshake is awaited

	mu sync.Mutex
	// The handshakes still needed, on our log and on the others'.
	awaitedFollowers, awaitedOwners int
	pruners                         []string // who say that they have pruned what we lack
}

// New returns a mesh that does nothing until Start.
func New(cfg Config) *Mesh {
	group := cfg.Keyring.Group()
	m := &Mesh{
		cfg:      cfg,
		greeting: wire.Greeting{Version: wire.Version, Group: group.ID(), Key: cfg.Keyring.KeyHash()},
		markKey:  cfg.Keyring.MarkKey(),
		marker:   newStatementMarker(cfg.Keyring.MarkKey()),
		links:    make([]*link, group.Size()),
		tasks:    task.NewGroup(context.Background()),
		made:     time.Now(),
		started:  make(chan struct{}),

		awaitedFollowers: group.Threshold() - 1,
		awaitedOwners:    group.Threshold() - 1,
	}
	m.ctx = m.tasks.Context()
	for member := range m.links {
		if member != cfg.Keyring.Self() {
			m.links[member] = newLink(m, member)
		}
	}
	m.notifiee.ConnectedF = func(_ network.Network, c network.Conn) {
		if l := m.linkTo(c); l != nil {
			l.redial.Raise()
		}
	}
	if m.awaitedFollowers == 0 {
		close(m.started)
	}
	return m
}

// Start begins to serve and to dial. It fails if the host already runs this group.
func (m *Mesh) Start() error {
	h, group := m.cfg.Host, m.greeting.Group
	if handlers.Serves(h, wire.LogProtocol(group)) {
		m.tasks.Stop(nil)
		return fmt.Errorf("this host already runs a node of group %q", m.cfg.Keyring.Group().Name())
	}
	if m.cfg.Statements != nil { // before the log, whose followers rely on that
		handlers.Set(h, wire.ClosingProtocol(group), m.handler((*link).serveStatements))
	}
	handlers.Set(h, wire.RepairProtocol(group), m.handler((*link).answerRepair))
	handlers.Set(h, wire.LogProtocol(group), m.handler((*link).serve))
	h.Network().Notify(&m.notifiee)
	if !m.cfg.SharedHost { // which may yet start the group that it is asked for
		h.SetStreamHandler(wire.AnyLog, m.refuseUnknownGroup)
	}
	for _, l := range m.links {
		if l != nil {
			m.tasks.Go(l.follow)
		}
	}
	return nil
}

// Close ends every stream and waits until the backend is no longer in use. It
// leaves the host and its connections open.
func (m *Mesh) Close() {
	if m.tasks.Stop(nil) {
		h := m.cfg.Host
		h.Network().StopNotify(&m.notifiee)
		own := wire.LogProtocol(m.greeting.Group)
		servesOther := func(id libp2p.ID) bool { return id != own && strings.HasPrefix(string(id), string(wire.AnyLog)+"/") }
		if !slices.ContainsFunc(h.Mux().Protocols(), servesOther) {
			h.RemoveStreamHandler(wire.AnyLog) // first, or it would call our own group another
		}
		handlers.Remove(h, wire.RepairProtocol(m.greeting.Group))
		handlers.Remove(h, own)
		if m.cfg.Statements != nil {
			handlers.Remove(h, wire.ClosingProtocol(m.greeting.Group))
		}
	}
	m.tasks.Wait()
}

// Started is closed once n-f-1 peers have shown us their marks, and as many have
// accepted our place in their logs. Until then the store may be a stale copy, so the
// mesh passes on no frames, and the caller must add none to its log.
func (m *Mesh) Started() <-chan struct{} { return m.started }

func (m *Mesh) countHandshake(awaited *int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	*awaited--
	if *awaited == 0 && m.awaitedFollowers <= 0 && m.awaitedOwners <= 0 {
		close(m.started)
	}
}

// countPruned halts the node once a correct member must be among those who say so. A
// correct one prunes only what we have reported to be on our disk.
func (m *Mesh) countPruned(name string) {
	m.mu.Lock()
	m.pruners = append(m.pruners, name)
	names := slices.Sorted(slices.Values(m.pruners))
	m.mu.Unlock()
	if len(names) == m.cfg.Keyring.Group().Faults()+1 {
		m.cfg.Backend.Halt(prunedError{forked(fmt.Sprintf("it lacks data that it had confirmed as stored to %s", strings.Join(names, " and ")))})
	}
}

// A prunedError rests on the word of f+1 members, and not on a proof. It unwraps to their
// refusal too, so that a backend which no longer trusts those members can ignore it.
type prunedError struct{ error }

func (e prunedError) Unwrap() []error { return []error{e.error, &wire.Refusal{Cause: wire.Pruned}} }

func forked(evidence string) error {
	return fmt.Errorf("%w: %s, so this home was restored from a backup, wiped or run twice; "+
		"its store must never run again, though its history can still be exported", ErrForked, evidence)
}

// handler admits members only, and makes Close wait for the stream.
func (m *Mesh) handler(handle func(*link, network.Stream) error) network.StreamHandler {
	return func(s network.Stream) {
		l := m.linkTo(s.Conn())
		if l == nil {
			refuseStream(s, func(wire.Greeting) bool { return true }) // a stranger learns nothing, not even that it guessed right
			return
		}
		handled := m.tasks.Do(func() {
			if err := handle(l, s); err != nil && l.ctx.Err() == nil {
				l.blameIfProvable(err)
				log.Debugw("incoming stream ended", "member", l.name, "protocol", s.Protocol(), "cause", err)
			}
		})
		if !handled {
			_ = s.Reset()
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

// refuseUnknownGroup serves all groups on the host, and works on after Close. A member
// that fell back on it just before its group started is left to try again.
func (m *Mesh) refuseUnknownGroup(s network.Stream) {
	refuseStream(s, func(g wire.Greeting) bool {
		stranger := g.Group == m.greeting.Group && m.linkTo(s.Conn()) == nil
		return stranger || !handlers.Serves(m.cfg.Host, wire.LogProtocol(g.Group))
	})
}

// refuseStream reads a greeting from anyone, and refuses it if that is deserved.
func refuseStream(s network.Stream, deserved func(wire.Greeting) bool) {
	defer func() { _ = s.Reset() }()
	_ = s.SetDeadline(time.Now().Add(silence)) // fails only on a closed stream, as the rest then will
	greeting, err := wire.ReadGreeting(bufio.NewReaderSize(s, smallBuffer))
	if err != nil || !deserved(greeting) {
		return
	}
	refusal := &wire.Refusal{Cause: wire.OtherGroup}
	if greeting.Version != wire.Version {
		refusal = otherVersion(greeting)
	}
	if _, err := s.Write(wire.AppendReply(nil, refusal)); err == nil {
		awaitHangUp(s, s)
	}
}
