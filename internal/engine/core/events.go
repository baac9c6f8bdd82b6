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

// These events are inputs: they add to what must be written. While [Core.TakesInput] is false, the driver
// must hold them back and keep them in order.
type (
	// Chunk brings the next frames of a member's log, starting at our cursor. The driver must not pass that
	// member's next Chunk until the member appears in [Effects.Consumed].
	Chunk struct {
		Member int
		streams.Chunk
	}
	// Resume says that a new stream has been opened on a member's log, and will start at [Core.Cursor]. The
	// core drops any unread frames of that member's latest Chunk.
	Resume struct{ Member int }
	// Heard brings a member's next statements in the closing of a causal epoch.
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
		Calls int // how many publish calls the entry holds
		Keyed []store.Keyed
	}
	// Sealed brings our next batch from the [Sealer].
	Sealed struct {
		Batch      store.Sealed
		Keyed      []store.Keyed
		Ciphertext keys.Ciphertext
		// Spool is set if the ciphertext is to be spooled. It must be on disk before the core gets this
		// event.
		Spool *store.Spooled
	}
	// SealingEnded says that the sealer has stopped. The driver sends it after it has seen [Effects.Stopped],
	// and after the sealer's last event.
	SealingEnded struct{}
	// Repaired brings one answer to a request from [Effects.Repair].
	Repaired struct {
		Member int
		streams.Answer
	}
)

// The driver passes these events at once, whatever [Core.TakesInput] says.
type (
	// Started says that handshakes with enough peers have shown that the store is not a stale copy. No rule
	// runs before this event.
	Started struct{}
	// ApprovalCert says that an approval certificate for a next epoch is on disk. The core then begins to
	// close this epoch. After a restart, the driver must pass each approval certificate again.
	ApprovalCert struct{ Successor keys.GroupID }
	// Synced says that the write under way is durable. The driver need not send it. Its only use is to
	// release the repair answers that wait for that write a little sooner than Written would.
	Synced struct{}
	// Written says that the write under way has ended, so the next may begin. The write is durable unless it was
	// Unsynced. Took is the time from when the driver got the write in [Effects.Write] until the end of the sync,
	// or zero if there was no sync.
	Written struct{ Took time.Duration }
	// Opened is the result of [Opener.Open].
	Opened struct {
		Delivery store.Delivery
		Settled  bool  // there were enough valid shares to decrypt
		Garbage  bool  // the ciphertext turned out to hold no valid batch
		Bad      []int // the members whose shares failed their proofs
	}
	// RepairEnded says that a request from [Effects.Repair] has had its last answer, or has failed.
	RepairEnded struct {
		Request repair.Request
		At      time.Time
		Got     repair.Outcome // filled in by [RepairEnded.Count]
	}
	// ReadyQuery is a peer's repair request for our READYs. The driver passes a pointer, and gets the same
	// pointer back in [Effects.Answered].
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
