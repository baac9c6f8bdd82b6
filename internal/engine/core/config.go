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
	Ordered       bool // the epoch has a total order
	// Window and Cache are as in [protocol.Config]. Window defaults to protocol.Window, which is also its
	// maximum. Cache defaults to OpenAtOnce.
	Window uint64
	Cache  int
	// BatchBytes overrides the constant [BatchBytes], unless it is zero.
	BatchBytes int
	// MemberRate limits how many bytes a second we ECHO for each sender. Zero means no limit.
	MemberRate int64

	Store Store
	Keys  Keys
	// Coin is as in [agreement.Config].
	Coin func(block uint64, subject, round uint8) agreement.Tosser
	// Link returns the state of our streams with a peer. Repair uses the fields Following, Receiving and
	// Received. Pruning uses Passed.
	Link func(member int) streams.LinkState
}

// Store is the part of [store.Epoch] that changes nothing on disk. The core ignores the channels that these
// methods return.
type Store interface {
	// These methods read what earlier writes have stored.
	Load(key []byte) ([]byte, error)
	Cursor(member int) (streams.Cursor, error)
	Statements() ([][]byte, <-chan struct{})
	LogBounds() (floor, end uint64, grown <-chan struct{})
	Excess() int64
	Queue() (entries []store.Queued, published uint64, err error)

	// These methods work on ciphertexts. A ciphertext passed to Hold can be read back at once, but is durable
	// only after a Write that includes it.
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
