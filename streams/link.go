package streams

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/base/stall"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A link holds everything that a mesh keeps for one peer. Each link has its own goroutines, limits and
// buffers, so no peer can hold up another.
type link struct {
	*Mesh
	member int
	id     peer.ID
	name   string

	// These limits apply to both directions. repeatLimit bounds the work that the peer makes us do twice, and
	// idle bounds its heartbeats and reports.
	repeatLimit *rate.Limiter
	idle        *rate.Limiter

	twinLog rate.Sometimes

	// State for following the peer's log.
	checked uint64        // the highest slot whose INIT bypassed repeatLimit; only follow uses it
	end     atomic.Uint64 // the length that the peer last claimed for its log
	stored  atomic.Uint64 // how much of the peer's log we have on disk
	report  task.Signal   // raised when stored has changed
	redial  task.Signal   // raised when the peer shows that it is up
	// Whether the peer has accepted a handshake of ours, and whether it has refused one because it has pruned
	// what we lack. Only follow uses these.
	accepted, pruned bool

	// These cover the peer's log and its answers to repair requests.
	received  atomic.Uint64
	receiving atomic.Int32 // how many streams it is in the middle of sending on
	// slowUntil is set when a chunk from the peer has taken long to arrive. Until that time, on Mesh.clock, the
	// peer may still be sending the same chunk to other members.
	slowUntil atomic.Int64

	// State for serving our log to the peer.
	passed      atomic.Uint64 // how much of our log the peer has on disk
	unreported  atomic.Uint64 // about how many bytes we have sent beyond passed
	handshakes  *rate.Limiter
	requests    *rate.Limiter
	repairLimit *rate.Limiter
	serving     task.Limit // its one turn is held while our log is served, which is on one stream at a time
	sent        uint64     // the furthest position that we have sent; guarded by serving
	greeted     bool       // the peer's handshake has been counted; guarded by serving
	answering   chan struct{}

	// State for the peer's statements and ours.
	statementsRead    uint64      // how many of its statements we have read; only followStatements uses it
	retryStatements   task.Signal // raised when the peer shows that it is up
	servingStatements task.Limit  // its one turn is held while our statements are served
	statementsSent    int         // how many of our statements we have sent; guarded by servingStatements

	stateMu  sync.Mutex
	state    LinkState
	session  logSession
	monitors map[string]*livenessMonitor // by connection ID
	// The latest stall of any stream with this peer.
	stall     error
	stalledAt time.Time
	// cancelStatementStream ends the latest stream on which the peer follows our statements.
	cancelStatementStream context.CancelFunc
	// handshaking holds the functions that cancel the latest streams which asked for our log or statements.
	// See trackHandshake.
	handshaking    [maxHandshakes]context.CancelFunc
	handshakeCount int
	// repairedUpTo holds the highest slot whose ciphertext we have read for this peer's repair requests. It
	// is indexed by sender, and by slot number modulo the window.
	repairedUpTo [][protocol.Window]uint64
}

func newLink(m *Mesh, member int) *link {
	who := m.cfg.Keyring.Group().Member(member)
	return &link{
		Mesh: m, member: member, id: who.ID, name: who.Name,
		report:          task.NewSignal(),
		redial:          task.NewSignal(),
		retryStatements: task.NewSignal(),
		// These are limits and not mutexes, because a stream that was replaced can be stuck for a long time in a write
		// to a blocked connection. The streams that come meanwhile must be able to give up.
		serving:           make(task.Limit, 1),
		servingStatements: make(task.Limit, 1),
		// A peer makes one repair request at a time. Allow two, because its next request may arrive before we
		// have noticed the end of its last one.
		answering:    make(chan struct{}, 2),
		handshakes:   rate.NewLimiter(handshakesPerSecond, handshakesPerSecond),
		repairLimit:  rate.NewLimiter(repairBytesPerSecond, repairBurst),
		requests:     rate.NewLimiter(requestsPerSecond, requestsPerSecond/5),
		repeatLimit:  rate.NewLimiter(repeatBytesPerSecond, repeatBurst),
		idle:         rate.NewLimiter(idlePerSecond, idlePerSecond/10),
		repairedUpTo: make([][protocol.Window]uint64, len(m.links)),
		state:        LinkState{Problem: "connecting"},
		monitors:     map[string]*livenessMonitor{},
		twinLog:      rate.Sometimes{Interval: time.Minute},
	}
}

// LinkState describes the streams between us and one peer.
type LinkState struct {
	Following bool                // we have a stream open on the peer's log
	Serving   bool                // the peer has a stream open on our log
	Addr      multiaddr.Multiaddr // the peer's address, while Following
	Problem   string              // why we are not Following, or what else is wrong
	End       uint64              // the length that the peer claims for its log
	Passed    uint64              // how much of our log the peer has reported to be on its disk

	Silent    bool   // the peer has stopped answering, but its connection is still open
	Received  uint64 // bytes received of the peer's log and of its answers to repair
	Receiving bool   // the peer is in the middle of sending more
}

// Link returns the state of our streams with a member, which must not be ourselves.
func (m *Mesh) Link(member int) LinkState {
	l := m.links[member]
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	state := l.state
	state.End, state.Passed = l.end.Load(), l.passed.Load()
	state.Received, state.Receiving = l.received.Load(), l.receiving.Load() > 0
	state.Silent = len(l.monitors) > 0
	for _, p := range l.monitors {
		state.Silent = state.Silent && p.silent()
	}
	switch {
	case time.Since(l.session.twinSeen) < silence:
		state.Problem = twinProblem
	case state.Silent: // print the timeout, not the elapsed time, so that the text does not keep changing
		state.Problem = fmt.Sprintf("%v for over %v", errSilent, l.silenceTimeout())
	case state.Problem == "" && l.stall != nil && time.Since(l.stalledAt) < stall.ReportFor:
		state.Problem = fmt.Sprintf("%v, and was reopened", l.stall)
	}
	return state
}

func (l *link) noteStall(err error) {
	log.Warnw("reopening a stream", "member", l.name, "cause", err.Error())
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	l.stall, l.stalledAt = err, time.Now()
}

// Stored tells a peer how much of its log we have on disk, so that the peer can prune its log.
func (m *Mesh) Stored(member int, position uint64) {
	if l := m.links[member]; l.stored.Swap(position) != position {
		l.report.Raise()
	}
}

func (l *link) update(change func(*LinkState)) {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	change(&l.state)
}

// paceIdle limits the rate at which we read heartbeats and reports, and is called for each one. No other limit
// applies to them, so without it a peer could keep a processor busy by sending them.
func (l *link) paceIdle(ctx context.Context) error {
	if l.idle.Allow() {
		return nil
	}
	return task.Sleep(ctx, idleRest)
}

var errWrongCiphertext = errors.New("it sent a ciphertext other than the one asked for")

func (l *link) blameIfProvable(err error) {
	switch {
	case errors.Is(err, wire.ErrMalformed):
		l.cfg.Backend.Blame(l.member, protocol.MalformedFrame)
	case errors.Is(err, errWrongCiphertext):
		l.cfg.Backend.Blame(l.member, protocol.InvalidCiphertext)
	}
}
