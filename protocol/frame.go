package protocol

import "fmt"

// A Slot is the place of one batch among those of its sender.
type Slot struct {
	Sender int    // member number, from 0
	Number uint64 // from 1
}

func (s Slot) String() string { return fmt.Sprintf("%d/%d", s.Sender, s.Number) }

// A Digest is the SHA-256 of a ciphertext. The zero value stands for none.
type Digest [32]byte

// A Share is a decryption share with its proof. The machine never looks inside.
type Share [96]byte

// Kind tells the frames apart.
type Kind uint8

// The frames, in the order in which a batch meets them.
const (
	Init Kind = iota + 1
	Echo
	Ready
	Ack
	// While an epoch closes, an ACK comes in two parts.
	Blank  // an ACK without its share
	Reveal // that share
)

func (k Kind) String() string {
	if k < Init || k > Reveal {
		return fmt.Sprintf("Kind(%d)", uint8(k))
	}
	return [...]string{"INIT", "ECHO", "READY", "ACK", "BLANK", "SHARE"}[k-Init]
}

// A Frame is one entry of a member's log. An INIT's ciphertext stays with the
// caller, and is known here by its digest.
type Frame struct {
	Kind   Kind
	Slot   Slot
	Digest Digest // in INIT, ECHO and READY
	Share  Share  // in ACK and SHARE
}

// A Fault is something that no correct member ever does. The zero value is none.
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
