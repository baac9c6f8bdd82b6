package protocol

import "fmt"

// A Slot is the place of one batch among those of its sender.
type Slot struct {
	Sender int    // member number, from 0
	Number uint64 // from 1
}

func (s Slot) String() string { return fmt.Sprintf("%d/%d", s.Sender, s.Number) }

// A Digest is the SHA-256 hash of a ciphertext. The zero value means that there is no digest.
type Digest [32]byte

// A Share is a decryption share with its proof. The machine treats it as opaque bytes.
type Share [96]byte

// Kind is the type of a frame.
type Kind uint8

// The kinds of frame, in the order in which they are sent for one batch.
const (
	Init Kind = iota + 1
	Echo
	Ready
	Ack
	// While an epoch closes, and always in an ordered epoch, an ACK is split into two frames.
	Blank  // an ACK without its share
	Reveal // the share that a Blank left out; printed as SHARE
	// Statements is a frame of an ordered epoch's agreement on a block. It belongs to no slot.
	Statements
)

func (k Kind) String() string {
	if k < Init || k > Statements {
		return fmt.Sprintf("Kind(%d)", uint8(k))
	}
	return [...]string{"INIT", "ECHO", "READY", "ACK", "BLANK", "SHARE", "STATEMENTS"}[k-Init]
}

// A Frame is one entry in a member's log. An INIT holds only the digest of its ciphertext, and the caller
// keeps the ciphertext itself.
type Frame struct {
	Kind   Kind
	Slot   Slot
	Digest Digest // in INIT, ECHO and READY
	Share  Share  // in ACK and SHARE

	// Statements is the content of a frame of that kind. The machine treats it as opaque bytes.
	Statements string
}

// A Fault is something that no correct member ever does. The zero value means that there is no fault.
type Fault string

// The faults that can be proved from what a member sent.
const (
	MalformedFrame    Fault = "malformed frame"
	InvalidCiphertext Fault = "invalid ciphertext"
	BadShare          Fault = "bad share"
	GarbageBatch      Fault = "garbage batch"
	SecondVote        Fault = "second vote"
	OutOfTurn         Fault = "frame out of turn"
	Equivocation      Fault = "two batches in one slot"
)
