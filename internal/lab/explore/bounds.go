package explore

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/protocol"
)

const (
	members  = 4
	liar     = 3 // the faulty member's number; members 0 to 2 are correct, so it is also their count
	maxSlots = 4
)

// Bounds make the search finite.
type Bounds struct {
	Slots  []Slot // at most four; no frame names any other slot
	Window uint64
	// Rivals lets the liar use a second batch for each slot, even for a correct member's slot, and a bad
	// share.
	Rivals bool
	// SilentLies limits how many lies a correct member may read to which it does not react at once. A reaction
	// is sending a frame or starting a decryption. Lies that get a reaction are not limited.
	SilentLies uint8
}

// Unlimited is a value for Bounds.SilentLies.
const Unlimited = 255

// A Slot is a slot in which the search may put a batch.
type Slot struct {
	protocol.Slot
	// Cause is a slot that must be readable before a batch is made for this slot, and that must therefore be
	// delivered first. The zero value means that there is no cause.
	Cause protocol.Slot
}

// index returns the place of a slot in Slots, or -1.
func (b *Bounds) index(slot protocol.Slot) int {
	return slices.IndexFunc(b.Slots, func(s Slot) bool { return s.Slot == slot })
}

// A batch is one of the two ciphertexts that a slot can have. A correct sender sends only the original.
type batch uint8

const (
	none batch = iota
	original
	rival
)

func (b *Bounds) batches() []batch {
	if b.Rivals {
		return []batch{original, rival}
	}
	return []batch{original}
}

// The inputs of a machine other than frames.
const (
	propose = protocol.Reveal + 1 + iota
	open
	repairReady
	repairCiphertext
)

// A message is a frame or another input. For an ACK, batch is the one that its share decrypts.
type message struct {
	kind  protocol.Kind
	slot  uint8 // an index of Bounds.Slots
	batch batch
}

// A log is a list of frames, one byte each, so that it can be the key of a map.
type log string

func (m message) log() log { return log([]byte{byte(m.kind)<<4 | m.slot<<2 | byte(m.batch)}) }

func (l log) at(i int) message {
	return message{protocol.Kind(l[i] >> 4), l[i] >> 2 & 3, batch(l[i] & 3)}
}

// find returns the batch of the first frame of a kind for a slot, or none.
func (l log) find(kind protocol.Kind, slot int) batch {
	for i := range len(l) {
		if m := l.at(i); m.kind == kind && int(m.slot) == slot {
			return m.batch
		}
	}
	return none
}

func (b *Bounds) describe(m message) string {
	kind := [...]string{propose: "proposal", open: "opening", repairReady: "repaired READY", repairCiphertext: "repaired ciphertext"}[m.kind]
	return fmt.Sprint(cmp.Or(kind, m.kind.String()), " ", b.Slots[m.slot].Slot, [...]string{rival: " rival"}[m.batch])
}

func (b *Bounds) describeInput(in input) string {
	return fmt.Sprint(in.from, ": ", b.describe(in.message))
}

func (b *Bounds) describeLog(l log) string {
	var frames []string
	for i := range len(l) {
		frames = append(frames, b.describe(l.at(i)))
	}
	return strings.Join(frames, ", ")
}
