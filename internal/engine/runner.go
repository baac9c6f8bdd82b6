package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The runner is the only goroutine that touches the core. It gives the core its events and the time, and
// passes each effect to the goroutine that carries it out. The runner makes no decisions. It never waits for
// the disk or the network, because each of its channels has room for everything that the core can ask for at
// once.
type runner struct {
	cfg     Config
	core    *core.Core
	mesh    *streams.Mesh
	backend *backend
	mail    mailbox
	spawn   func(func(context.Context) error)

	writes                   chan write
	written                  chan core.Written
	spools                   chan spoolJob
	openings                 chan protocol.Opening
	earlyShares              chan *core.EarlyShare
	windowMoved, stopSealing task.Signal

	// Other goroutines are waiting on the channels and requests below. The runner holds each until the core has
	// produced the effect that it waits for.
	chunks   []chan<- struct{} // by member; closed when the core has consumed its chunk
	queries  map[*core.ReadyQuery]chan<- struct{}
	accepted []*request // the requests that the next write will accept

	synced <-chan struct{} // closed when the current write is durable; nil once we have told the core
}

func newRunner(cfg Config, c *core.Core, mesh *streams.Mesh, b *backend, spawn func(func(context.Context) error)) *runner {
	members := cfg.Keyring.Group().Size()
	for member := range members {
		b.committed[member].Store(c.Broadcast().Progress(member).Committed)
		if member != cfg.Keyring.Self() {
			mesh.Stored(member, c.Cursor(member).Position)
		}
	}
	return &runner{
		cfg: cfg, core: c, mesh: mesh, backend: b, mail: b.mail, spawn: spawn,
		writes: make(chan write, 1), written: make(chan core.Written, 1), spools: make(chan spoolJob, members),
		openings: make(chan protocol.Opening, core.OpenAtOnce), earlyShares: make(chan *core.EarlyShare, core.OpenAtOnce),
		windowMoved: task.NewSignal(), stopSealing: task.NewSignal(),
		chunks: make([]chan<- struct{}, members), queries: map[*core.ReadyQuery]chan<- struct{}{},
	}
}

func (r *runner) run(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var deadline time.Time
	for starting := r.mesh.Started(); ; {
		var m message
		select {
		case m = <-r.inputsIfRoom():
		case m = <-r.mail.calls.messages:
		case written := <-r.written:
			m.event, r.synced = written, nil
		case <-r.syncedIfAwaited():
			m.event, r.synced = core.Synced{}, nil
		case <-timer.C:
			deadline = time.Time{}
		case <-starting:
			m.event, starting = core.Started{}, nil
			r.cfg.Changed.Raise()
		case <-ctx.Done():
			return nil
		}
		if err := r.turn(m); err != nil {
			return err
		}
		if next := r.core.Deadline(); !next.IsZero() && !next.Equal(deadline) {
			deadline = next
			timer.Reset(time.Until(next))
		}
	}
}

func (r *runner) inputsIfRoom() <-chan message {
	if !r.core.TakesInput() {
		return nil
	}
	return r.mail.inputs.messages
}

// syncedIfAwaited returns the channel for the current write's sync only if a repair query is waiting.
// Otherwise the core has no use for [core.Synced], and leaving it out saves a turn.
func (r *runner) syncedIfAwaited() <-chan struct{} {
	if len(r.queries) == 0 {
		return nil
	}
	return r.synced
}

// turn handles m and any messages that are already waiting, up to eventsPerTurn. It then runs the rules once
// for all of them.
func (r *runner) turn(m message) error {
	for count, more := 0, true; more; count++ {
		if err := r.handle(m); err != nil {
			return err
		}
		if count == eventsPerTurn {
			break
		}
		select {
		case m = <-r.inputsIfRoom():
		case m = <-r.mail.calls.messages:
		default:
			more = false
		}
	}
	if err := r.core.Settle(time.Now()); err != nil {
		return err
	}
	r.applyEffects(r.core.Effects())
	if err := r.core.Flush(time.Now()); err != nil {
		return err
	}
	r.applyEffects(r.core.Effects())
	return nil
}

func (r *runner) handle(m message) error {
	if m.view != nil {
		m.view.view = r.core.View(time.Now(), m.view.pruning)
	}
	if m.event != nil {
		if err := r.core.Step(time.Now(), m.event); err != nil {
			return err
		}
	}
	switch e := m.event.(type) {
	case core.Chunk:
		r.chunks[e.Member], m.done = m.done, nil
	case *core.ReadyQuery:
		r.queries[e], m.done = m.done, nil
	case core.Resume:
		*m.cursor = r.core.Cursor(e.Member)
	}
	r.accepted = append(r.accepted, m.requests...)
	r.applyEffects(r.core.Effects())
	if m.done != nil {
		close(m.done)
	}
	return nil
}

// applyEffects carries out the core's effects. It records faults and committed slots before it wakes the streams
// whose chunks are consumed, because a stream reads those records as soon as it wakes.
func (r *runner) applyEffects(e *core.Effects) {
	for _, blame := range e.Blamed {
		r.backend.Blame(blame.Member, blame.Fault)
	}
	for _, slot := range e.Committed {
		r.backend.committed[slot.Sender].Store(slot.Number)
	}
	for _, member := range e.Consumed {
		close(r.chunks[member])
	}
	for _, query := range e.Answered {
		close(r.queries[query])
		delete(r.queries, query)
	}
	if e.Repaired > 0 {
		r.cfg.Meters.Repaired.Add(float64(e.Repaired))
	}
	r.dispatch(e)
	if e.Stopped {
		r.stopSealing.Raise()
		r.mesh.FollowStatements()
	}
	if e.Finished {
		r.backend.outcome.Store(r.core.Outcome())
		r.cfg.Changed.Raise()
	}
}

// dispatch passes work to the other goroutines.
func (r *runner) dispatch(e *core.Effects) {
	for _, spooled := range e.Spool {
		r.spools <- spoolJob{spooled.Ciphertext, message{event: spooled}}
	}
	for _, opening := range e.Open {
		r.openings <- opening
	}
	for _, early := range e.Prepare {
		select {
		case r.earlyShares <- early:
		default: // the openers are busy, and early shares are optional
		}
	}
	if e.WindowMoved {
		r.windowMoved.Raise()
	}
	if e.Write != nil {
		w := write{Write: e.Write, requests: r.accepted, submittedAt: time.Now(), synced: make(chan struct{})}
		r.accepted, r.synced = nil, w.synced
		r.writes <- w
	}
	for _, request := range e.Repair {
		r.spawn(func(ctx context.Context) error {
			return repairClient{r.cfg.Keyring.Group(), r.mesh, r.mail}.send(ctx, request)
		})
	}
}
