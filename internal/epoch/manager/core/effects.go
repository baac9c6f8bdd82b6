package core

import (
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// An Effect is one of the types below.
type Effect interface{ effect() }

// These effects write to the home or the store. Each must be durable before the next effect begins.
type (
	// SaveState replaces the saved state of changes.
	SaveState struct{ SavedState *change.SavedState }
	// CreateStore makes the store of a newcomer or a rejoining member, which begins at Group.
	CreateStore struct {
		Group   *keys.Group
		Outcome *membership.History
	}
	// KeepKeys saves a copy of the present keys, so that the ended epoch can still be served after
	// SwitchKeys.
	KeepKeys struct{ Keys Keys }
	// AdvanceStore ends the store's latest epoch and begins the successor. The store keeps the ended epoch
	// until DeleteEpoch.
	AdvanceStore struct {
		Successor *keys.Group
		Cut       []uint64
	}
	// SwitchKeys replaces the home's group file, certificate and share, all or none.
	SwitchKeys struct{ Keys Keys }
	// RecordEpoch adds an ended epoch's group file to the home's chain, with our signature of its succession if
	// this home ran the epoch.
	RecordEpoch struct{ Group *keys.Group }
	// RemoveRejoinMarker removes the home's rejoin marker, if there is one.
	RemoveRejoinMarker struct{}
	// DeleteEpoch removes an ended epoch from the store, except for its history.
	DeleteEpoch struct{ Epoch uint64 }
	// DropShare deletes the key share from the home, because this member has left and is released.
	DropShare struct{}
	// Tidy removes three kinds of file from the home: the keys of ended epochs that are not in Kept, our
	// secrets from the key ceremonies for epochs up to Decided, and the address files of closed networks.
	Tidy struct {
		Kept    []uint64
		Decided uint64
	}
)

// These effects start and stop parts of the running node. They do not persist across a restart.
type (
	// StartEngine starts an epoch's engine. The engine of an ended epoch only serves slow members.
	StartEngine struct{ Keys Keys }
	// HoldApprovalCert tells an engine that an approval certificate is on disk. It is emitted once for each
	// certificate.
	HoldApprovalCert struct {
		Epoch     uint64
		Successor keys.GroupID
	}
	// StopEngine stops an engine, and waits for it.
	StopEngine struct{ Epoch uint64 }

	// StartCeremony takes part in a successor's ceremony. At most one runs.
	StartCeremony struct{ Successor *keys.Group }
	// StopCeremony stops the running ceremony and waits for it, so that it no longer writes to the home.
	StopCeremony struct{}
	// CloseNetworks closes the networks of all epochs and proposals other than those in Except. StartEngine
	// and StartCeremony open the networks that they need.
	CloseNetworks struct{ Except []keys.GroupID }

	// ServeHistory starts serving history to the peers for which [MayCopy] returns true.
	ServeHistory struct{}
	// StartCopying copies history until the store needs no more, and then sends [Wake].
	StartCopying struct{}
	// StopHistory stops serving history, and permanently gives up any copying.
	StopHistory struct{}

	// PostNotices replaces our notices to all peers. The posts are in the order of the peers' IDs. A peer
	// without a post may not connect, and its notices are ignored.
	PostNotices struct{ Posts []Post }
	// CloseOutbox refuses all further publishing, because this member has left.
	CloseOutbox struct{}
	// ReportLostKeys tells the operator that the keys of an ended epoch are missing, so this node cannot help
	// slow members to finish that epoch.
	ReportLostKeys struct{ Epoch uint64 }
	// Fail stops the node.
	Fail struct{ Err error }
)

// A Post is the notice for one peer.
type Post struct {
	To     change.Contact
	Notice change.Notice
}

func (SaveState) effect()          {}
func (CreateStore) effect()        {}
func (KeepKeys) effect()           {}
func (AdvanceStore) effect()       {}
func (SwitchKeys) effect()         {}
func (RecordEpoch) effect()        {}
func (RemoveRejoinMarker) effect() {}
func (DeleteEpoch) effect()        {}
func (DropShare) effect()          {}
func (Tidy) effect()               {}
func (StartEngine) effect()        {}
func (HoldApprovalCert) effect()   {}
func (StopEngine) effect()         {}
func (StartCeremony) effect()      {}
func (StopCeremony) effect()       {}
func (CloseNetworks) effect()      {}
func (ServeHistory) effect()       {}
func (StartCopying) effect()       {}
func (StopHistory) effect()        {}
func (PostNotices) effect()        {}
func (CloseOutbox) effect()        {}
func (ReportLostKeys) effect()     {}
func (Fail) effect()               {}
