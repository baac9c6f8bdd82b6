// Package keys holds who is in a group and the cryptography that binds them.
//
// An [Identity] is one member's name and Ed25519 key. A [Group] lists the
// members, numbered from 0 by the bytes of their peer IDs. The key ceremony
// gives each member a secret [Share] of the group's decryption key, and all of
// them one [Certificate] for its public side. A [Keyring] is those four things
// checked against each other.
//
// A group's members change by a [Group.Successor], which gets a key of its own. While
// they agree on how the old epoch ends, they toss a [Coin] with its key.
//
// A keyring encrypts batches with TDH2 (Shoup and Gennaro, "Securing Threshold
// Cryptosystems against Chosen Ciphertext Attack") over ristretto255. The sender
// calls [Keyring.Seal]. Every member calls [Keyring.Check] before it votes,
// [Keyring.Share] once the batch is committed, and [Keyring.Open] when it has
// the shares of n−f members. docs/formats.md specifies every byte.
package keys

// A protocol version is part of every group ID. It stands for the window, the limits and
// the batch grammar, on which all members must agree. Only epoch 0 can have the first.
const (
	firstProtocol  = 1
	latestProtocol = 2
)

// fileVersion is the format version of this package's files, but for the group file,
// which has its protocol's.
const fileVersion = 1

// MaxMembers is the size of the largest group.
const MaxMembers = 128

const (
	maxMemberName = 64
	maxGroupName  = 255
	maxAddrs      = 32 // of one member
)
