// Package engine runs the broadcast for one member list with one key, and its closing.
//
// What must outlive that is given to it: the host, the [Outbox] of calls that have
// no seq yet, and the store, which alone counts indexes and seqs and keeps history.
//
// Package core makes the decisions. This package has the goroutines that wait for the disk,
// the network and the cryptography on its behalf. Only the runner touches the core, and the
// others reach the runner through a mailbox.
//
//	Outbox ─▶ sealer ─▶ ┌────────┐ ─▶ writer ─▶ store ─▶ streams ─▶ peers
//	streams ─▶ backend ▶│ runner │◀─▶ openers
//	         spooler ◀─▶└────────┘◀─▶ askers
package engine

import (
	"context"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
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
	mesh    *streams.Mesh
	backend *backend
}

// Start takes up the protocol where the store left it, and runs it until ctx ends.
func Start(ctx context.Context, cfg Config) (_ *Engine, err error) {
	ring, workers := cfg.Keyring, task.NewGroup(ctx)
	defer func() {
		if err != nil {
			workers.Stop(err)
		}
	}()
	spawn := func(work func(context.Context) error) {
		workers.Go(func() {
			if err := work(workers.Context()); err != nil && workers.Context().Err() == nil {
				cfg.Fail(err)
			}
		})
	}
	members := ring.Group().Size()
	mail := newMailbox(workers.Context(), members)
	backend := newBackend(cfg, mail, cfg.Faults.forEpoch(ring.Group()))
	statements, err := newStatements(cfg.Store, mail, members)
	if err != nil {
		return nil, err
	}
	mesh := streams.New(streams.Config{
		Host: cfg.Host, SharedHost: cfg.SharedHost, Keyring: ring, Connect: cfg.Connect, Backend: backend, Statements: statements,
	})
	c, err := core.New(time.Now(), core.Config{
		Members: members, Self: ring.Self(), Version: batch.Version(ring.Group().Protocol()), MemberRate: cfg.MemberRate, Store: cfg.Store, Keys: ring, Link: mesh.Link,
		Coin: func(subject, round uint8) agreement.Tosser { return ring.Coin(subject, round) },
	})
	if err != nil {
		return nil, err
	}
	sealing, err := c.NewSealer()
	if err != nil {
		return nil, err
	}
	r := newRunner(cfg, c, mesh, backend, spawn)
	if err := mesh.Start(); err != nil {
		return nil, err
	}
	r.applyEffects(c.Effects()) // the epoch may be closing or finished already

	if sealing != nil {
		spawn((&sealer{
			Sealer: sealing, inFlight: c.InFlight(), ring: ring, outbox: cfg.Outbox, mail: mail,
			spools: r.spools, started: mesh.Started(), windowMoved: r.windowMoved, stop: r.stopSealing,
		}).run)
	}
	spawn((&writer{self: ring.Self(), store: cfg.Store, writes: r.writes, written: r.written, stored: mesh.Stored, inFlight: c.InFlight(), meters: cfg.Meters}).run)
	spawn(func(ctx context.Context) error { return runSpooler(ctx, cfg.Store, r.spools, mail) })
	for range openers() {
		opener := c.NewOpener()
		spawn(func(ctx context.Context) error { return runOpener(ctx, opener, r.openings, r.earlyShares, mail) })
	}
	spawn(r.run)
	return &Engine{workers: workers, mesh: mesh, backend: backend}, nil
}

// Hold tells of an approval certificate that is on disk, and so begins to close the epoch.
func (e *Engine) Hold(ctx context.Context, successor keys.GroupID) error {
	return e.backend.mail.calls.post(ctx, message{event: core.ApprovalCert{Successor: successor}})
}

// Outcome is nil until the epoch is finished here, and that is on disk. From then on the
// engine writes nothing, and only serves what it has said.
func (e *Engine) Outcome() *agreement.Outcome { return e.backend.outcome.Load() }

// Current reports whether enough members have shaken hands to show that the store is no
// stale copy.
func (e *Engine) Current() bool {
	select {
	case <-e.mesh.Started():
		return true
	default:
		return false
	}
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
