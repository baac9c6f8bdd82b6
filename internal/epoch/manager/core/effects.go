package core

import (
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// An Effect is one of the types below.
type Effect interface{ effect() }

// These write to the home or the store. Each must be on disk before the next effect begins.
type (
	// SaveState replaces the ledger.
	SaveState struct{ SavedState *change.SavedState }
	// CreateStore makes the store of a newcomer or a rejoining member, which begins at Group.
	CreateStore struct {
		Group   *keys.Group
		Outcome *membership.History
	}
	// KeepKeys copies the present keys to where they outlive SwitchKeys.
	KeepKeys struct{ Keys Keys }
	// AdvanceStore ends the store's latest epoch, which is then kept, and begins the successor.
	AdvanceStore struct {
		Successor *keys.Group
		Cut       []uint64
	}
	// SwitchKeys replaces the home's group file, certificate and share, all or none.
	SwitchKeys struct{ Keys Keys }
	// RemoveRejoinMarker removes the mark of a member that has lost its disk, if the home has it.
	RemoveRejoinMarker struct{}
	// DeleteEpoch removes all of a kept epoch from the store, except its history.
	DeleteEpoch struct{ Epoch uint64 }
	// DropShare deletes the present share, as this member has left and is released.
	DropShare struct{}
	// Tidy removes from the home the keys of ended epochs that are not in Kept, our secrets in
	// the ceremonies for epochs up to Decided, and the addresses of closed networks.
	Tidy struct {
		Kept    []uint64
		Decided uint64
	}
)

// These start and stop the parts of a running node, none of which outlives a crash.
type (
	// StartEngine runs an epoch. The engine of an ended one only serves.
	StartEngine struct{ Keys Keys }
	// HoldApprovalCert tells an engine of an approval certificate that is on disk, once for each.
	HoldApprovalCert struct {
		Epoch     uint64
		Successor keys.GroupID
	}
	// StopEngine stops an engine, and waits for it.
	StopEngine struct{ Epoch uint64 }

	// StartCeremony takes part in a successor's ceremony. At most one runs.
	StartCeremony struct{ Successor *keys.Group }
	// StopCeremony stops it, and waits, so that it writes to the home no more.
	StopCeremony struct{}
	// CloseNetworks closes the networks of all epochs and proposals but these. StartEngine and
	// StartCeremony open the ones that they need.
	CloseNetworks struct{ Except []keys.GroupID }

	// ServeHistory begins to answer the peers that [MayCopy].
	ServeHistory struct{}
	// StartCopying copies history until the store needs no more, and then sends [Wake].
	StartCopying struct{}
	// StopHistory ends the serving, and gives up any copying for good.
	StopHistory struct{}

	// PostNotices replaces all that we tell our peers, in the order of their IDs. No other
	// peer may connect, or is listened to.
	PostNotices struct{ Posts []Post }
	// CloseOutbox refuses all further publishing, as this member has left.
	CloseOutbox struct{}
	// ReportLostKeys tells the operator that a kept epoch cannot be served.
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
