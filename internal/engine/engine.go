// Package engine runs one epoch on one node: the broadcast for one member list and one group key, and the
// agreement that closes the epoch or orders its batches. Whatever must outlive the epoch is passed in: the libp2p
// host, the [Outbox] of publish calls that have no seq yet, and the store, which keeps the history and the counters
// of indexes and seqs.
//
// Package core makes all the decisions. This package has the goroutines that wait for the disk, the network
// and the cryptography on the core's behalf:
//
//   - The runner is the only goroutine that touches the core. The others post events to its mailbox.
//   - The sealer takes calls from the outbox. It encrypts them into batches, or puts them in the store's
//     publish queue until the next batch is due.
//   - The writer commits the core's writes to the store, and then answers the publish calls whose messages those
//     writes hold.
//   - The spooler syncs larger ciphertexts to segment files, so that votes do not wait for them.
//   - The openers decrypt committed batches.
//   - A repair client asks one peer for missing ciphertexts or READYs.
//
// Data flows between them like this:
//
//	Outbox ─▶ sealer ─▶ ┌────────┐ ─▶ writer ─▶ store ─▶ streams ─▶ peers
//	streams ─▶ backend ▶│ runner │◀─▶ openers
//	         spooler ◀─▶└────────┘◀─▶ repair clients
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

var log = logging.Logger("bcrb/node") // operators know this logger by the node's name

// Config holds everything that an engine needs. The engine closes none of it.
type Config struct {
	Keyring *keys.Keyring
	Store   *store.Epoch
	Outbox  *Outbox
	Meters  Meters
	Faults  *Faults
	// MemberRate limits how many bytes a second we ECHO for each sender. Zero means no limit.
	MemberRate int64

	// These are as in [streams.Config].
	Host       host.Host
	SharedHost bool
	Connect    func(ctx context.Context, member int) error

	// Changed is raised when the result of [Engine.Current] or [Engine.Outcome] has changed.
	Changed task.Signal
	// Fail is called with the reason when the engine cannot go on. It must cancel the context that was given
	// to Start, and must not block.
	Fail func(error)
}

// An Engine runs one epoch. It is safe for concurrent use.
type Engine struct {
	workers *task.Group
	mesh    *streams.Mesh
	backend *backend
}

// Start resumes the protocol from the state in the store, and runs it until ctx ends.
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
	var statements streams.StatementBackend // an ordered epoch has its statements in the logs
	if !ring.Group().Ordered() {
		if statements, err = newStatements(cfg.Store, mail, members); err != nil {
			return nil, err
		}
	}
	mesh := streams.New(streams.Config{
		Host: cfg.Host, SharedHost: cfg.SharedHost, Keyring: ring, Connect: cfg.Connect, Backend: backend, Statements: statements,
	})
	c, err := core.New(time.Now(), core.Config{
		Members: members, Self: ring.Self(), Version: batch.Version(ring.Group().Protocol()), Ordered: ring.Group().Ordered(),
		MemberRate: cfg.MemberRate, Store: cfg.Store, Keys: ring, Link: mesh.Link,
		Coin: func(block uint64, subject, round uint8) agreement.Tosser {
			if block == 0 {
				return ring.Coin(subject, round)
			}
			return ring.BlockCoin(block, subject, round)
		},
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

// Hold tells the engine that an approval certificate for successor is on disk. The engine then begins to
// close the epoch.
func (e *Engine) Hold(ctx context.Context, successor keys.GroupID) error {
	return e.backend.mail.calls.post(ctx, message{event: core.ApprovalCert{Successor: successor}})
}

// Outcome is nil until the epoch has finished here and that is on disk. From then on the engine writes
// nothing, and only serves its log and statements to the peers.
func (e *Engine) Outcome() *agreement.Outcome { return e.backend.outcome.Load() }

// Current reports whether handshakes with enough members have shown that the store is not a stale copy.
func (e *Engine) Current() bool {
	select {
	case <-e.mesh.Started():
		return true
	default:
		return false
	}
}

// Disconnect begins to stop the engine, and returns once the engine can send nothing more to any peer.
func (e *Engine) Disconnect() {
	e.workers.Stop(nil)
	e.mesh.Close()
}

// Close is like Disconnect, but also waits for any write that is under way. Both may be called more than
// once.
func (e *Engine) Close() {
	e.Disconnect()
	e.workers.Wait()
}
