package sim

import (
	"encoding/binary"
	"strconv"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A form is how a batch was sealed.
type form int

const (
	sound      form = iota
	unproven        // its proof fails
	unparsable      // it decrypts, but to no batch
	twoFaced        // good shares find garbage; a text appears under a key of its sender's choosing
)

// A batch is one ciphertext as offered for one slot. It holds one message.
type batch struct {
	slot   protocol.Slot
	text   string
	form   form
	digest protocol.Digest
	valid  bool            // its proof holds for slot; every member would find the same
	sealed keys.Ciphertext // with real cryptography
	record *check.Batch

	seen    []*batch // what its author had shown, if that is a correct member
	answers *batch   // what it tries to overtake, if it is a front-run
	list    []*batch // the dependencies that it declares, under listBracha
	told    []uint8  // by adversary and member: a bit for each kind of frame already sent
}

func (b *batch) String() string { return b.text }

func (b *batch) validFor(s protocol.Slot) bool { return b.valid && b.slot == s }

func (w *world) seal(s protocol.Slot, f form) *batch {
	b := &batch{slot: s, form: f, text: "m" + strconv.Itoa(len(w.batches)+1)}
	w.cipher.seal(b)
	b.valid = w.cipher.check(b, s)
	b.record = w.checker.Sealed(check.Place(s), b.text)
	w.batches[b.digest] = b
	w.note(s, "%d seals %v for %v", s.Sender, b, s)
	return b
}

// copyTo offers the same bytes for another slot.
func (w *world) copyTo(s protocol.Slot, original *batch) *batch {
	b := *original
	b.valid = w.cipher.check(&b, s)
	b.slot, b.told = s, nil
	return &b
}

// A cipher is the threshold encryption of a run.
type cipher interface {
	// seal encrypts b's text for b's slot, and sets its digest.
	seal(b *batch)
	// check verifies b's proof as if b had come in slot s.
	check(b *batch, s protocol.Slot) bool
	share(member int, b *batch) protocol.Share
	// aim forges the liar's share of a two-faced batch so that, combined unchecked
	// with those of the others, it gives the key under which the text appears.
	aim(b *batch, liar int, others []int) protocol.Share
	// opener gives a member's keys as they are after a start.
	opener(member int) opener
}

type opener interface {
	// open returns the text, which is empty for garbage, unless ok is false for
	// lack of good shares.
	open(b *batch, shares []protocol.MemberShare) (text string, bad []int, ok bool)
}

// standIn behaves like the real cipher, and costs nothing.
type standIn struct{ threshold int }

func (standIn) seal(b *batch) { copy(b.digest[:], b.text) }

func (standIn) check(b *batch, s protocol.Slot) bool { return b.form != unproven && b.slot == s }

func (standIn) share(member int, b *batch) (s protocol.Share) {
	binary.BigEndian.PutUint32(s[copy(s[:], b.digest[:]):], uint32(member))
	return s
}

func (standIn) aim(*batch, int, []int) protocol.Share { return protocol.Share{} }

func (c standIn) opener(int) opener { return c }

func (c standIn) open(b *batch, shares []protocol.MemberShare) (text string, bad []int, ok bool) {
	good := 0
	for _, s := range shares {
		if s.Share != c.share(s.Member, b) {
			bad = append(bad, s.Member)
			continue
		}
		good++
		if good == c.threshold {
			ok = true
			break
		}
	}
	if b.form == sound {
		text = b.text
	}
	return text, bad, ok
}
