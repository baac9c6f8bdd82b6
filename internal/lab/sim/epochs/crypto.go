package epochs

import (
	"encoding/binary"
	"math/rand/v2"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A batch stands in for a ciphertext.
type batch struct {
	*judge.Batch
	slot   protocol.Slot
	number int // in world.batches, from 1
}

func (w *world) seal(e *epoch, s protocol.Slot, t *judge.Text) *batch {
	b := &batch{w.judge.Sealed(t, e.Epoch, s.Number), s, len(w.batches) + 1}
	w.batches = append(w.batches, b)
	w.note("%d seals %v", t.Author, b)
	return b
}

func (b *batch) digest() (d protocol.Digest) {
	binary.BigEndian.PutUint32(d[:], uint32(b.number))
	return d
}

// batchOf returns nil for a digest that is no batch's.
func (w *world) batchOf(d protocol.Digest) *batch {
	if number := int(binary.BigEndian.Uint32(d[:])); number >= 1 && number <= len(w.batches) {
		return w.batches[number-1]
	}
	return nil
}

func (b *batch) share(member int) (s protocol.Share) {
	binary.BigEndian.PutUint64(s[:], uint64(b.number)<<8|uint64(member))
	return s
}

// No machine looks inside a certificate or a signature; only the codec does.
var blankCertificate = new(keys.Certificate)

func (w *world) certificate(e *epoch) *keys.Certificate {
	if !w.real {
		return blankCertificate
	}
	certificate, _ := e.dealt()
	return certificate
}

func (w *world) confirmation(person int, e *epoch) change.Confirmation {
	if !w.real {
		return change.Confirmation{Successor: e.group.ID()}
	}
	return change.Confirm(everyone().identities[person], e.group.ID())
}

// A coin takes n−f shares to toss. The seed fixes its side, even where the shares are
// real, as dealt keys differ from one process to the next.
type coin struct {
	self, threshold int
	heads           bool
	shares          set
	real            *keys.Coin
}

func newCoin(f *file, self int, subject, round uint8, seed uint64, real bool) *coin {
	name := f.group.Epoch()<<16 | uint64(subject)<<8 | uint64(round)
	c := &coin{self: self, threshold: f.group.Threshold(), heads: rand.NewPCG(seed, name).Uint64()&1 == 1}
	if real {
		_, rings := f.dealt()
		c.real = rings[self].Coin(subject, round)
	}
	return c
}

var _ closing.Tosser = (*coin)(nil)

func modelShare(member int) keys.DecryptionShare { return keys.DecryptionShare{1, byte(member)} }

func (c *coin) Share() keys.DecryptionShare {
	if c.real != nil {
		return c.real.Share()
	}
	return modelShare(c.self)
}

func (c *coin) Add(member int, share keys.DecryptionShare) bool {
	if c.real != nil {
		return c.real.Add(member, share)
	}
	if share == modelShare(member) {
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
