// Package engine runs the broadcast for one member list with one key, and its closing.
//
// What must outlive that is given to it: the host, the [Outbox] of messages that have
// no slot yet, and the store, which alone counts indexes and seqs and keeps history.
//
// Each part has its own goroutines, and holds only what it uses. None but the loop
// touches the protocol's state; the others reach that through a mailbox.
//
//	Outbox ─▶ sealer ─▶ ┌──────┐ ─▶ writer ─▶ store ─▶ streams ─▶ peers
//	streams ─▶ backend ▶│ loop │◀─▶ openers
//	         spooler ◀─▶└──────┘◀─▶ repair requests
package engine

import (
	"context"
	"sync/atomic"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

var log = logging.Logger("bcrb/node") // the name by which operators know it

// Config is all that an engine is given. It closes none of it.
type Config struct {
	Keyring *keys.Keyring
	Store   *store.Epoch
	Outbox  *Outbox
	Meters  Meters
	Faults  *Faults
	// MemberRate is the most bytes a second that we ECHO for each sender. Zero is no limit.
	MemberRate int64

	// These are as in [streams.Config].
	Host       host.Host
	SharedHost bool
	Connect    func(ctx context.Context, member int) error

	// Changed is raised when [Engine.Current] or [Engine.Outcome] has.
	Changed task.Signal
	// Fail is told why the engine cannot go on. It must end the context given to Start,
	// and not wait.
	Fail func(error)
}

// An Engine is safe for concurrent use.
type Engine struct {
	workers *task.Group
	mail    mailbox
	mesh    *streams.Mesh
	store   *store.Epoch
	members int
	outcome *atomic.Pointer[closing.Outcome]
}

// Start takes up the protocol where the store left it, and runs it until ctx ends.
func Start(ctx context.Context, cfg Config) (*Engine, error) {
	ring, workers := cfg.Keyring, task.NewGroup(ctx)
	members := ring.Group().Size()
	spawn := func(work func(context.Context) error) {
		workers.Go(func() {
			if err := work(workers.Context()); err != nil && workers.Context().Err() == nil {
				cfg.Fail(err)
			}
		})
	}
	var (
		mail     = newMailbox(workers.Context(), members)
		faults   = cfg.Faults.book(ring.Group())
		writes   = make(chan *write, 1)
		spools   = make(chan spooling, members)
		sharing  = make(chan earlyShare, openAtOnce)
		openings = make(chan protocol.Opening, openAtOnce)
		backend  = newBackend(cfg, mail, faults)
	)
	statements, err := newStatements(cfg.Store, mail, members)
	if err != nil {
		workers.Stop(err)
		return nil, err
	}
	mesh := streams.New(streams.Config{
		Host: cfg.Host, SharedHost: cfg.SharedHost, Keyring: ring, Connect: cfg.Connect, Backend: backend, Statements: statements,
	})
	l := &loop{
		ring: ring, store: cfg.Store, mesh: mesh, mail: mail, faults: faults, committed: backend.committed,
		outcome: &backend.outcome, changed: cfg.Changed, stopSealing: task.NewSignal(), sieve: new(sieve),
		writes: writes, spools: spools, openings: openings, sharing: sharing, repairer: newRepairer(ring.Group(), mesh, mail, spawn, cfg.Meters.Repaired),
	}
	sealer := &sealer{ring: ring, outbox: cfg.Outbox, mail: mail, sieve: l.sieve, spools: spools, started: mesh.Started(), stop: l.stopSealing}
	err = l.restore(cfg.MemberRate)
	if err == nil && l.sealing {
		sealer.owed, err = readOwed(cfg.Store)
	}
	if err == nil {
		err = mesh.Start()
	}
	if err != nil {
		workers.Stop(err)
		return nil, err
	}
	l.flight = newFlight(members, l.machine.Progress(ring.Self()))
	sealer.flight = l.flight
	l.heedStop()
	l.checkFinished()

	if l.sealing {
		spawn(sealer.run)
	}
	spawn(l.run)
	spawn((&writer{self: ring.Self(), store: cfg.Store, writes: writes, stored: mesh.Stored, flight: l.flight, meters: cfg.Meters}).run)
	spawn((&spooler{store: cfg.Store, mail: mail, queue: spools}).run)
	for range openers() {
		spawn((&opener{ring: ring, store: cfg.Store, faults: faults, mail: mail, openings: openings, sharing: sharing}).run)
	}
	return &Engine{workers: workers, mail: mail, mesh: mesh, store: cfg.Store, members: members, outcome: l.outcome}, nil
}

// Disconnect begins to stop the engine, and returns once nothing more can leave it.
func (e *Engine) Disconnect() {
	e.workers.Stop(nil)
	e.mesh.Close()
}

// Close also waits for a write that is under way. Both are safe to repeat.
func (e *Engine) Close() {
	e.Disconnect()
	e.workers.Wait()
}
