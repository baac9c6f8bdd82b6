// Package keys describes who is in a group, and has the group's cryptography.
//
// An [Identity] is one member's name and Ed25519 key. A [Group] lists the n members, of which up to f may be
// faulty. Members are numbered from 0, in the order of the bytes of their peer IDs. The key ceremony makes
// the group key. It gives each member a secret [Share] of that key, and gives all members one [Certificate]
// for the key's public part. A [Keyring] holds an identity, a group, a certificate and a share that have been
// checked against each other.
//
// A Group value describes one epoch, which is a period with one list of members and one key. To change the
// members, a group moves to a [Group.Successor], which gets a new key. The agreement that ends the old epoch
// uses a [Coin], made with the old epoch's key. Each epoch also has an [Order], which a successor may change.
//
// A keyring encrypts batches of messages with TDH2 (Shoup and Gennaro, "Securing Threshold Cryptosystems
// against Chosen Ciphertext Attack") over ristretto255. The sender calls [Keyring.Seal]. Every member calls
// [Keyring.Check] before it votes for the batch, [Keyring.Share] once the batch is committed, and
// [Keyring.Open] when it has the decryption shares of n−f members. The manual's page on formats specifies
// every byte.
package keys

// The protocol version is hashed into every GroupID. It stands for all that members must agree on: the
// window, the limits, the format of a batch and the order. Only epoch 0 can have version 1.
const (
	firstProtocol   = 1
	causalProtocol  = 2
	orderedProtocol = 3
)

// fileVersion is the format version of the identity, share and certificate files. A group file carries its
// protocol version instead.
const fileVersion = 1

// MaxMembers is the size of the largest group.
const MaxMembers = 128

const (
	maxMemberName = 64
	maxGroupName  = 255
	maxAddrs      = 32 // of one member
)
