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

// A link is all that a mesh keeps for one peer. Each has its own goroutines, limits
// and buffers, so no peer can hold up another.
type link struct {
	*Mesh
	member int
	id     peer.ID
	name   string

	// Both directions draw on these.
	repeatLimit *rate.Limiter
	idle        *rate.Limiter

	twinLog rate.Sometimes

	// Following its log.
	checked uint64        // the highest INIT that was checked free of charge; follow's own
	end     atomic.Uint64 // the length that it last claimed
	stored  atomic.Uint64 // how much of it we have on disk
	report  task.Signal   // stored has moved
	redial  task.Signal   // it has just shown a sign of life
	// What it has said to our handshakes; follow's own.
	accepted, pruned bool

	// From its log and its answers to repair.
	received  atomic.Uint64
	receiving atomic.Int32 // streams on which it has promised more
	slowUntil atomic.Int64 // on Mesh.clock: it may still be sending the others what we have had

	// Serving ours.
	passed      atomic.Uint64 // how much of it the peer has on disk
	unreported  atomic.Uint64 // about how many bytes we have sent beyond that
	handshakes  *rate.Limiter
	requests    *rate.Limiter
	repairLimit *rate.Limiter
	serving     sync.Mutex // held for the life of the one stream that is served
	sent        uint64     // the furthest that we have sent; under serving
	greeted     bool       // under serving
	answering   chan struct{}

	// Statements, its and ours.
	statementsRead    uint64      // the most that one stream has brought; hear's own
	retryStatements   task.Signal // it has just shown a sign of life
	servingStatements sync.Mutex  // held for the life of the one stream that is served
	statementsSent    int         // the most that we have sent; under saying

	stateMu  sync.Mutex
	state    LinkState
	session  logSession
	monitors map[string]*livenessMonitor // by connection
	// The latest stall of any of its streams.
	stall     error
	stalledAt time.Time
	// cancelStatementStream ends the latest stream that has asked for our statements.
	cancelStatementStream context.CancelFunc
	// handshaking ends the latest streams that have asked for our log or statements. Older
	// ones that are still shaking hands make way.
	handshaking    [maxHandshakes]context.CancelFunc
	handshakeCount int
	// repairedUpTo holds, by sender and place in the window, the highest slot whose
	// ciphertext we have fetched for it.
	repairedUpTo [][protocol.Window]uint64
}

func newLink(m *Mesh, member int) *link {
	who := m.cfg.Keyring.Group().Member(member)
	return &link{
		Mesh: m, member: member, id: who.ID, name: who.Name,
		report:          task.NewSignal(),
		redial:          task.NewSignal(),
		retryStatements: task.NewSignal(),
		answering:       make(chan struct{}, 2), // its last request may not have ended here yet
		handshakes:      rate.NewLimiter(handshakesPerSecond, handshakesPerSecond),
		repairLimit:     rate.NewLimiter(repairBytesPerSecond, repairBurst),
		requests:        rate.NewLimiter(requestsPerSecond, requestsPerSecond/5),
		repeatLimit:     rate.NewLimiter(repeatBytesPerSecond, repeatBurst),
		idle:            rate.NewLimiter(idlePerSecond, idlePerSecond/10),
		repairedUpTo:    make([][protocol.Window]uint64, len(m.links)),
		state:           LinkState{Problem: "connecting"},
		monitors:        map[string]*livenessMonitor{},
		twinLog:         rate.Sometimes{Interval: time.Minute},
	}
}

// LinkState describes the streams between us and one peer.
type LinkState struct {
	Following bool                // we have a stream on its log
	Serving   bool                // it has a stream on ours
	Addr      multiaddr.Multiaddr // where it is, while Following
	Problem   string              // why we are not Following, or what else is wrong
	End       uint64              // how long it says that its log is
	Passed    uint64              // how much of our log it has on disk, as far as we have heard

	Silent    bool   // it has stopped answering, on a connection that is not ours to close
	Received  uint64 // bytes of its log and of its answers to repair
	Receiving bool   // it is in the middle of sending more
}

// Link reports on a member other than ourselves.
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
	case state.Silent: // the same words each time, or every second would be news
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

// Stored tells a peer how much of its log we have on disk, so that it can prune.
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

// paceIdle is called for each heartbeat and report. They pass no other limit, and
// without this one a peer could keep a core busy with them.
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
