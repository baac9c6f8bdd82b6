package core

import (
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// Config describes one member in one epoch.
type Config struct {
	Members, Self int
	Version       batch.Version
	// Window and Cache are as in [protocol.Config]. Zero is protocol.Window, which is also the
	// largest, and OpenAtOnce.
	Window uint64
	Cache  int
	// BatchBytes replaces the constant of that name, unless it is zero.
	BatchBytes int
	// MemberRate is the most bytes a second that we ECHO for each sender. Zero is no limit.
	MemberRate int64

	Store Store
	Keys  Keys
	Coin  func(subject, round uint8) agreement.Tosser
	// Link reports on the streams with a peer. Repair goes by Following, Receiving and
	// Received, and pruning by Passed.
	Link func(member int) streams.LinkState
}

// Store is the part of [store.Epoch] that changes nothing on disk. The channels are not used.
type Store interface {
	// These show what has been committed.
	Load(key []byte) ([]byte, error)
	Cursor(member int) (streams.Cursor, error)
	Statements() ([][]byte, <-chan struct{})
	LogBounds() (floor, end uint64, grown <-chan struct{})
	Excess() int64
	Queue() (entries []store.Queued, published uint64, err error)

	// A ciphertext that is held can be read at once, though only a Write makes it durable.
	Hold(protocol.Slot, keys.Ciphertext) *store.Held
	HoldSpooled(*store.Spooled) *store.Held
	Header(protocol.Slot) (keys.Ciphertext, error)
	Size(protocol.Slot) (int, error)
	Committed(protocol.Slot) (keys.Ciphertext, error)
	OfferPlaintext(slot protocol.Slot, plaintext []byte) (taken bool)
}

// Keys is the threshold encryption of a [keys.Keyring].
type Keys interface {
	SealWithKey(slot uint64, buffer []byte) (keys.Ciphertext, keys.BatchKey)
	Share(keys.Capsule) (keys.DecryptionShare, error)
	Open(c keys.Ciphertext, shares []keys.MemberShare, scratch []byte) (keys.Opened, error)
}
