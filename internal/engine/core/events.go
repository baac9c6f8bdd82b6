package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// An Event is one of the types in this file.
type Event interface{ event() }

// The events of this group are inputs. They add to what must be written, so the driver holds
// them back, in their order, while [Core.TakesInput] is false.
type (
	// Chunk brings the frames that follow our cursor in a member's log. That member's next
	// Chunk must wait for [Effects.Consumed].
	Chunk struct {
		Member int
		streams.Chunk
	}
	// Resume says that a member's log has a new stream, which will begin at [Core.Cursor].
	// The core drops what is left of the member's last Chunk.
	Resume struct{ Member int }
	// Heard brings a member's next statements about the closing of the epoch.
	Heard struct {
		Member     int
		Statements []agreement.Statement
		Mark       streams.Mark
	}
	// Spooled says that a ciphertext from [Effects.Spool] is on disk.
	Spooled struct {
		Member     int
		Ciphertext *store.Spooled
	}
	// Enqueued brings a new entry of the publish queue from the [Sealer].
	Enqueued struct {
		Entry store.Queued
		Calls int // in the entry
		Keyed []store.Keyed
	}
	// Sealed brings our next batch from the [Sealer].
	Sealed struct {
		Batch      store.Sealed
		Keyed      []store.Keyed
		Ciphertext keys.Ciphertext
		// Spool, if set, must be on disk before the core gets this event.
		Spool *store.Spooled
	}
	// SealingEnded follows the sealer's last event, once the driver has seen [Effects.Stopped].
	SealingEnded struct{}
	// Repaired brings one answer to a request from [Effects.Repair].
	Repaired struct {
		Member int
		streams.Answer
	}
)

// The events of this group never wait.
type (
	// Started says that enough peers have shaken hands to show that the store is no stale
	// copy. No rule runs before it.
	Started struct{}
	// ApprovalCert says that an approval certificate for a successor is on disk, which begins to close the
	// epoch. After a restart, the driver tells of each approval certificate again.
	ApprovalCert struct{ Successor keys.GroupID }
	// Synced says that the write under way is durable. It is optional, and only lets the
	// answers that wait for that write go before Written.
	Synced struct{}
	// Written says that the write under way is durable, and that the next may begin. Took is
	// the time from the effect until the sync, or zero if the write needed no sync.
	Written struct{ Took time.Duration }
	// Opened is the result of [Opener.Open].
	Opened struct {
		Delivery store.Delivery
		Settled  bool  // there were enough good shares
		Garbage  bool  // they showed that the ciphertext holds no batch
		Bad      []int // the members whose shares failed their proofs
	}
	// RepairEnded follows the last answer to a request from [Effects.Repair], or its failure.
	RepairEnded struct {
		Request repair.Request
		At      time.Time
		Got     repair.Outcome // see Count
	}
	// ReadyQuery is a peer's request for our READYs. It is passed by pointer, and comes back
	// in [Effects.Answered].
	ReadyQuery struct {
		Queries []streams.Query

		readies   []protocol.Digest
		committed []bool
	}
)

func (Chunk) event()        {}
func (Resume) event()       {}
func (Heard) event()        {}
func (Spooled) event()      {}
func (Enqueued) event()     {}
func (Sealed) event()       {}
func (SealingEnded) event() {}
func (Repaired) event()     {}
func (Started) event()      {}
func (ApprovalCert) event() {}
func (Synced) event()       {}
func (Written) event()      {}
func (Opened) event()       {}
func (RepairEnded) event()  {}
func (*ReadyQuery) event()  {}
