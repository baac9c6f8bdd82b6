package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	grammar "github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/lab/forge"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Most seeds use a stand-in for the threshold cryptography, which behaves in the same way and costs almost
// nothing.

// A form says whether a ciphertext is well formed, and if not, what is wrong with it.
type form int

const (
	wellFormed form = iota
	unproven        // its proof fails
	unparsable      // it decrypts, but the plaintext is not a batch
	twoFaced        // correct shares decrypt it to garbage, but with a forged share it decrypts to a text
)

// A batch is one ciphertext as offered for one slot.
type batch struct {
	*check.Batch
	keys.Ciphertext
	in        *epoch
	slot      protocol.Slot
	number    int // among all batches, from 1
	form      form
	valid     bool // its proof holds for the slot that it was sealed for
	plaintext []byte

	// These serve the comparison with other protocols.
	seen    []*batch // what its author had delivered, if the author is correct
	answers *batch   // the batch that it tries to overtake, if it is a front-run
	list    []*batch // the causes that it declares, under listBracha
}

// compose returns a call to publish a new text. Each of its messages holds the text's number.
func (w *world) compose(author, messages int) *engine.Call {
	w.texts = append(w.texts, &check.Text{Author: author, Messages: messages})
	packed := slices.Repeat(grammar.Append(nil, binary.BigEndian.AppendUint32(nil, uint32(len(w.texts)-1))), messages)
	return &engine.Call{
		Packed: packed, Runs: grammar.Runs{{Messages: messages}}, Load: engine.Load{Messages: messages, Bytes: 4 * messages, Encoded: len(packed)},
	}
}

// write returns the plaintext of a new text.
func (w *world) write(e *epoch, author, messages int) []byte {
	call := w.compose(author, messages)
	return append(e.version().AppendHeader(nil, grammar.Header{Runs: call.Runs}), call.Packed...)
}

func (w *world) textOf(plaintext []byte) *check.Text {
	return w.texts[binary.BigEndian.Uint32(plaintext[len(plaintext)-4:])]
}

func (f *file) version() grammar.Version { return grammar.Version(f.group.Protocol()) }

// padding is the data of stand-in ciphertexts. At its full length it is large enough to go through the spool.
var padding = make([]byte, 33<<10)

func (w *world) seal(e *epoch, s protocol.Slot, plaintext []byte, f form) *batch {
	text := w.textOf(plaintext)
	if f == unparsable || f == twoFaced {
		text.Messages = 0
	}
	if f == unparsable {
		plaintext = nil
	}
	w.sealed++
	b := &batch{Batch: w.checker.Sealed(text, e.Epoch, s.Number), in: e, slot: s, number: w.sealed, form: f, plaintext: plaintext}
	if w.real {
		b.encrypt()
	} else {
		binary.BigEndian.PutUint32(b.Digest[:], uint32(b.number))
		b.Data, b.valid = padding[:100], f != unproven
		if copy(b.Capsule[:], b.Digest[:]); w.chance(0.05) {
			b.Data = padding
		}
	}
	w.batches[b.Digest] = b
	w.detail(b, "%d seals %v", text.Author, b)
	return b
}

func (b *batch) encrypt() {
	ring, buffer := b.in.dealt().rings[b.slot.Sender], append(make([]byte, keys.SealPrefix), b.plaintext...)
	data := ring.Seal(b.slot.Number, slices.Clone(buffer)).Data
	switch b.form {
	case unproven:
		data[0] ^= 1
	case twoFaced:
		data = forge.TwoFaced(b.in.group.ID(), b.slot, buffer)
	}
	checked, err := ring.Check(b.slot.Sender, b.slot.Number, data)
	if b.Ciphertext, b.valid = checked, err == nil; !b.valid {
		binary.BigEndian.PutUint32(b.Digest[:], uint32(b.number))
	}
}

// verify checks a ciphertext that arrives for a slot, as a real stream does. It returns nil if the proof
// fails.
func (w *world) verify(digest protocol.Digest, s protocol.Slot) *keys.Ciphertext {
	switch b := w.batches[digest]; {
	case b == nil || !b.valid:
	case b.slot == s:
		return &b.Ciphertext
	case w.real && s.Sender >= 0 && s.Sender < b.in.size():
		if c, err := b.in.dealt().rings[0].Check(s.Sender, s.Number, b.Data); err == nil {
			return &c
		}
	}
	return nil
}

func (w *world) share(member int, b *batch) protocol.Share {
	if w.real && b.valid {
		return protocol.Share(mustValue(b.in.dealt().rings[member].Share(b.Capsule)))
	}
	return protocol.Share(standInShare(member, b.Capsule))
}

func standInShare(member int, c keys.Capsule) (s keys.DecryptionShare) {
	s[copy(s[:], c[:])] = byte(member)
	return s
}

// A keyring holds a replica's keys. It also records in the world each batch that it seals.
type keyring struct {
	r    *replica
	real *keys.Keyring // nil for the stand-in
}

func (k keyring) SealWithKey(slot uint64, buffer []byte) (keys.Ciphertext, keys.BatchKey) {
	return k.r.seal(slot, buffer[keys.SealPrefix:]).Ciphertext, keys.BatchKey{}
}

func (k keyring) Share(c keys.Capsule) (keys.DecryptionShare, error) {
	if k.real != nil {
		return k.real.Share(c)
	}
	return standInShare(k.r.self, c), nil
}

func (k keyring) Open(c keys.Ciphertext, shares []keys.MemberShare, scratch []byte) (opened keys.Opened, err error) {
	if k.real != nil {
		return k.real.Open(c, shares, scratch)
	}
	for _, s := range shares {
		if s.Share != standInShare(s.Member, c.Capsule) {
			opened.Bad = append(opened.Bad, s.Member)
		}
	}
	switch b := k.r.w.batches[c.Digest]; {
	case len(shares)-len(opened.Bad) < b.in.Threshold:
		return opened, keys.ErrTooFewShares
	case b.form == twoFaced:
		return opened, keys.ErrGarbage
	default:
		opened.Plaintext = b.plaintext
		return opened, nil
	}
}

// A coin is the common coin of a binary agreement: a random yes or no that is the same for all members,
// and is revealed by n−f shares. The seed fixes the result even in a run with real shares. Otherwise the run
// could not be replayed, because the real keys differ from one process to the next.
type coin struct {
	self, threshold int
	heads           bool
	shares          set
	real            *keys.Coin
}

func newCoin(f *file, self int, block uint64, subject, round uint8, seed uint64, real bool) *coin {
	name := block<<32 | f.group.Epoch()<<16 | uint64(subject)<<8 | uint64(round)
	c := &coin{self: self, threshold: f.group.Threshold(), heads: rand.NewPCG(seed, name).Uint64()&1 == 1}
	if real && block == 0 {
		c.real = f.dealt().rings[self].Coin(subject, round)
	} else if real {
		c.real = f.dealt().rings[self].BlockCoin(block, subject, round)
	}
	return c
}

func (c *coin) Share() keys.DecryptionShare {
	if c.real != nil {
		return c.real.Share()
	}
	return standInShare(c.self, keys.Capsule{1})
}

func (c *coin) Add(member int, share keys.DecryptionShare) bool {
	if c.real != nil {
		return c.real.Add(member, share)
	}
	if share == standInShare(member, keys.Capsule{1}) {
		c.shares |= only(member)
	}
	return c.shares.Has(member)
}

func (c *coin) Toss() (heads, known bool) {
	known = c.shares.Len() >= c.threshold
	if c.real != nil {
		_, known = c.real.Toss()
	}
	return known && c.heads, known
}
