// Package streams gives each pair of members a reliable, authenticated FIFO channel.
//
// Each member writes everything that it says in the protocol to its own log. That member is the log's owner,
// and a peer that reads the log is a follower. A [Mesh] keeps one stream open to every peer to follow that
// peer's log, and serves our own log to every peer in the same way. If a log's stream breaks, it is resumed
// where it left off, so nothing is lost, repeated or reordered.
//
// A mesh also carries repair requests, which fetch a missing ciphertext or vote, and the statements by which
// the members close an epoch.
//
// Most applications should use package node instead, which provides the [Backend] of a mesh.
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

// ErrForked means that our store has forgotten something that this member said, so going on could contradict it.
// There are two kinds of evidence. Either a peer showed us a mark of ours that does not match our log or our
// statements, or more than f peers have pruned frames that we lack, which they do only after we have reported
// those frames as stored.
var ErrForked = errors.New("this member has said more than its store remembers")

// Config describes a mesh. All fields but the last two are required.
type Config struct {
	Host    host.Host
	Keyring *keys.Keyring
	// Connect makes one attempt to connect Host to a member, unless it is connected.
	Connect func(ctx context.Context, member int) error
	Backend Backend
	// SharedHost says that other groups or protocols also use Host's connections. The mesh then never lets
	// one of its own streams block a connection. It also leaves a silent connection open for ten minutes, so
	// that the transport can close it first.
	//
	// There is one exception. Once a newer connection with the same peer exists, the mesh closes an older one
	// on which its own streams have been silent for 7 s.
	SharedHost bool
	// Statements, if set, lets the group close a causal epoch. An ordered epoch has its statements in the logs.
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
	ctx   context.Context // the context of tasks

	made    time.Time
	started chan struct{} // closed once enough handshakes have been made

	mu sync.Mutex
	// How many more handshakes are needed to start: from followers of our log, and with owners of the other
	// logs.
	awaitedFollowers, awaitedOwners int
	pruners                         []string // the peers who say that they have pruned frames that we lack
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
	// Serve the statements before the log. A follower that finds our log served, but not our statements,
	// concludes that we run a release without statements.
	if m.cfg.Statements != nil {
		handlers.Set(h, wire.ClosingProtocol(group), m.handler((*link).serveStatements))
	}
	handlers.Set(h, wire.RepairProtocol(group), m.handler((*link).answerRepair))
	handlers.Set(h, wire.LogProtocol(group), m.handler((*link).serve))
	h.Network().Notify(&m.notifiee)
	// Do not refuse unknown groups on a shared host, which may yet start the group that a peer asks for.
	if !m.cfg.SharedHost {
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
			// Remove the fallback handler before the log's handler. Otherwise our own members could reach the
			// fallback, and be told that we run another group.
			h.RemoveStreamHandler(wire.AnyLog)
		}
		handlers.Remove(h, wire.RepairProtocol(m.greeting.Group))
		handlers.Remove(h, own)
		if m.cfg.Statements != nil {
			handlers.Remove(h, wire.ClosingProtocol(m.greeting.Group))
		}
	}
	m.tasks.Wait()
}

// Started returns a channel that is closed once n-f-1 peers have shown us the marks that they hold of our
// log, and n-f-1 peers have accepted our position in their logs. Until then the store may be a stale copy. So
// the mesh passes no frames to the backend, and the caller must add none to its own log.
func (m *Mesh) Started() <-chan struct{} { return m.started }

func (m *Mesh) countHandshake(awaited *int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	*awaited--
	if *awaited == 0 && m.awaitedFollowers <= 0 && m.awaitedOwners <= 0 {
		close(m.started)
	}
}

// countPruned records a peer's claim that it has pruned frames which we lack. A correct member prunes only
// what we have reported to be on our disk. So once f+1 peers say this, at least one of them is right that we
// have lost data, and the node halts.
func (m *Mesh) countPruned(name string) {
	m.mu.Lock()
	m.pruners = append(m.pruners, name)
	names := slices.Sorted(slices.Values(m.pruners))
	m.mu.Unlock()
	if len(names) == m.cfg.Keyring.Group().Faults()+1 {
		m.cfg.Backend.Halt(prunedError{forked(fmt.Sprintf("it lacks data that it had confirmed as stored to %s", strings.Join(names, " and ")))})
	}
}

// A prunedError is an ErrForked that rests on the word of f+1 members, and not on a proof. It also unwraps to
// their refusal, so that a backend which no longer trusts those members can recognize and ignore it.
type prunedError struct{ error }

func (e prunedError) Unwrap() []error { return []error{e.error, &wire.Refusal{Cause: wire.Pruned}} }

func forked(evidence string) error {
	return fmt.Errorf("%w: %s, so this home was restored from a backup, wiped or run twice; "+
		"its store must never run again, though its history can still be exported", ErrForked, evidence)
}

// handler returns a stream handler that refuses anyone who is not a member. Close waits for the streams that
// it is handling.
func (m *Mesh) handler(handle func(*link, network.Stream) error) network.StreamHandler {
	return func(s network.Stream) {
		l := m.linkTo(s.Conn())
		if l == nil {
			// A non-member must not learn that we run this group.
			refuseStream(s, func(wire.Greeting) bool { return true })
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

// linkTo returns the link to the member at the other end of a connection, or nil if that peer is not another
// member.
func (m *Mesh) linkTo(c network.Conn) *link {
	if member, ok := m.cfg.Keyring.Group().Number(c.RemotePeer()); ok {
		return m.links[member]
	}
	return nil
}

// check compares a peer's greeting with ours, and returns a refusal if they differ.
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

// refuseUnknownGroup handles the fallback protocol, which a peer reaches when this host does not serve its
// group. One handler serves all groups on the host, so it must keep working after Close.
//
// A member may have reached the fallback protocol just before its group started here. Such a member gets no
// refusal, and will try again.
func (m *Mesh) refuseUnknownGroup(s network.Stream) {
	refuseStream(s, func(g wire.Greeting) bool {
		stranger := g.Group == m.greeting.Group && m.linkTo(s.Conn()) == nil
		return stranger || !handlers.Serves(m.cfg.Host, wire.LogProtocol(g.Group))
	})
}

// refuseStream reads a greeting from any peer, and sends a refusal if deserved returns true. It always resets
// the stream.
func refuseStream(s network.Stream, deserved func(wire.Greeting) bool) {
	defer func() { _ = s.Reset() }()
	_ = s.SetDeadline(time.Now().Add(silence)) // fails only on a closed stream, where the read fails too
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
