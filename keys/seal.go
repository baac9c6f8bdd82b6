package keys

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// A ciphertext is a body followed by a header. The body is the AES-256-GCM encryption of seed ‖ plaintext,
// where ‖ joins byte strings. The header is u ‖ ū ‖ proof: the two curve points of sealClaim, and the proof of
// that claim. The body comes first so that one pass of SHA-256 gives both the hash of the body and the digest of
// the whole ciphertext.
const (
	seedSize   = 32
	gcmTagSize = 16
	headerSize = 32 + 32 + proofSize

	// SealPrefix is the number of free bytes that [Keyring.Seal] needs before the plaintext.
	SealPrefix = seedSize
	// SealOverhead is how much longer a ciphertext is than its plaintext.
	SealOverhead = seedSize + gcmTagSize + headerSize
)

// A Ciphertext is an encrypted batch whose proof has been checked for its slot.
type Ciphertext struct {
	Data    []byte
	Digest  [32]byte // SHA-256 of Data
	Capsule Capsule
}

// A Capsule holds what [Keyring.Share] and [Keyring.Open] need to know about a checked ciphertext: its label and
// its point u. Store the capsule to avoid checking the ciphertext twice. Never accept a capsule from a peer,
// because Share and Open take a capsule as evidence that this member has checked the ciphertext.
type Capsule [64]byte

func (c *Capsule) label() []byte { return c[:32] }
func (c *Capsule) u() []byte     { return c[32:] }

// A BatchKey decrypts one ciphertext.
type BatchKey [32]byte

// Format hides the key for every fmt verb.
func (BatchKey) Format(f fmt.State, _ rune) { fmt.Fprint(f, "batch key") }

// An ephemeral holds the parts of a ciphertext that depend on neither the plaintext nor the slot. They
// include all the curve arithmetic, so Prepare can compute them in advance. An ephemeral is secret, and must
// be used only once.
type ephemeral struct {
	seed       [seedSize]byte
	r, nonce   *scalar
	u, uBar    [32]byte
	commitment commitment
	key        BatchKey
}

func (k *Keyring) newEphemeral() *ephemeral {
	var seed [seedSize]byte
	rand.Read(seed[:])
	return k.deriveEphemeral(seed)
}

func (k *Keyring) deriveEphemeral(seed [seedSize]byte) *ephemeral {
	e := &ephemeral{seed: seed, r: tagExponent.scalar(seed[:]), nonce: tagSealNonce.scalar(seed[:])}
	e.u, e.uBar = k.recent.encode(mulBase(e.r)), encodePoint(mulTable(e.r, secondGeneratorTable()))
	e.commitment = commit(mulBase(e.nonce), mulTable(e.nonce, secondGeneratorTable()))
	e.key = batchKey(e.u[:], mulTable(e.r, k.groupTable()))
	return e
}

// Prepare does the costly part of the next [Keyring.Seal] in advance, unless that is already done. It is
// optional. Calling it while idle lowers the latency of the next message.
func (k *Keyring) Prepare() {
	if k.prepared.Load() == nil {
		k.prepared.Store(k.newEphemeral())
	}
}

// Seal encrypts buf[SealPrefix:] for the given slot of this member, and overwrites buf. The ciphertext reuses
// buf if the capacity of buf is at least the plaintext's length plus [SealOverhead]. Seal panics if buf is
// shorter than [SealPrefix].
func (k *Keyring) Seal(slot uint64, buf []byte) Ciphertext {
	c, _ := k.SealWithKey(slot, buf)
	return c
}

// SealWithKey is like [Keyring.Seal], and also returns the key for [Decrypt]. With that key, the sender can
// recover its messages if the group never opens the batch.
func (k *Keyring) SealWithKey(slot uint64, buf []byte) (Ciphertext, BatchKey) {
	if len(buf) < SealPrefix {
		panic("keys: Seal needs SealPrefix bytes before the plaintext")
	}
	e := k.prepared.Swap(nil)
	if e == nil {
		e = k.newEphemeral()
	}
	return k.seal(e, slot, buf), e.key
}

func (k *Keyring) seal(e *ephemeral, slot uint64, buf []byte) Ciphertext {
	buf = slices.Grow(buf, SealOverhead-SealPrefix)
	copy(buf, e.seed[:])
	body := newAEAD(e.key).Seal(buf[:0], gcmNonce[:], buf, nil)
	hash := sha256.New()
	hash.Write(body)
	label := k.label(k.self, slot, hash.Sum(nil))

	data := append(append(body, e.u[:]...), e.uBar[:]...)
	data = sealClaim(label, e.u[:], e.uBar[:]).prove(data, e.r, e.nonce, e.commitment)
	hash.Write(data[len(body):])
	return Ciphertext{Data: data, Digest: [32]byte(hash.Sum(nil)), Capsule: newCapsule(label, e.u[:])}
}

// Check verifies that data was sealed for the given slot of the member with the number owner. The result
// shares memory with data. Its Digest is set even when Check returns an error.
func (k *Keyring) Check(owner int, slot uint64, data []byte) (Ciphertext, error) {
	body := data[:max(0, len(data)-headerSize)]
	header := data[len(body):]
	hash := sha256.New()
	hash.Write(body)
	bodyHash := hash.Sum(nil)
	hash.Write(header)
	c := Ciphertext{Digest: [32]byte(hash.Sum(nil))}

	if err := errors.Join(k.group.checkNumber(owner), checkLength(data)); err != nil {
		return c, err
	}
	encodedU, encodedUBar, proof := header[:32], header[32:64], header[64:]
	u, okU := decodePoint(encodedU)
	uBar, okUBar := decodePoint(encodedUBar)
	if !okU || !okUBar || u.IsIdentity() {
		return c, errors.New("the ciphertext's header holds an invalid point")
	}
	label := k.label(owner, slot, bodyHash)
	if !sealClaim(label, encodedU, encodedUBar).verify(proof, expandedSecondGenerator, u, uBar) {
		return c, errors.New("the ciphertext's proof does not hold for this slot")
	}
	k.recent.remember(u, [32]byte(encodedU))
	c.Data, c.Capsule = data, newCapsule(label, encodedU)
	return c, nil
}

func checkLength(data []byte) error {
	if len(data) < SealOverhead {
		return fmt.Errorf("the ciphertext has %d bytes, but the shortest has %d", len(data), SealOverhead)
	}
	return nil
}

// label returns the hash that ties a ciphertext to one slot. Without it, a member could copy another's
// pending ciphertext into a slot of its own, and have the group decrypt it early.
func (k *Keyring) label(owner int, slot uint64, bodyHash []byte) [32]byte {
	place := binary.BigEndian.AppendUint16(make([]byte, 0, 10), uint16(owner))
	place = binary.BigEndian.AppendUint64(place, slot)
	return tagLabel.hash(k.group.id[:], place, bodyHash)
}

// sealClaim returns the claim that a ciphertext proves: u = rG and ū = rH for one r.
func sealClaim(label [32]byte, u, uBar []byte) claim {
	return claim{tagSealChallenge, slices.Concat(label[:], encodedGenerator[:], u, encodedSecondGenerator[:], uBar)}
}

func newCapsule(label [32]byte, u []byte) (c Capsule) {
	copy(c.label(), label[:])
	copy(c.u(), u)
	return c
}

func batchKey(u []byte, shared *point) BatchKey {
	s := encodePoint(shared)
	return tagBatchKey.hash(u, s[:])
}

// gcmNonce is all zeros. A fixed nonce is safe because each batch key encrypts only one plaintext.
var gcmNonce [12]byte

func newAEAD(key BatchKey) cipher.AEAD {
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // only for a key of the wrong size
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // only for a block of the wrong size
	}
	return aead
}

// Decrypt returns the plaintext of a ciphertext that [Keyring.Open] has opened
// before. It writes into scratch if cap(scratch) >= len(data); the two must not
// overlap.
func Decrypt(key BatchKey, data, scratch []byte) ([]byte, error) {
	if err := checkLength(data); err != nil {
		return nil, err
	}
	_, plaintext, ok := decrypt(key, data, scratch)
	if !ok {
		return nil, errors.New("the ciphertext does not decrypt with its key; one of them is damaged")
	}
	return plaintext, nil
}

func decrypt(key BatchKey, data, scratch []byte) (seed, plaintext []byte, ok bool) {
	out, err := newAEAD(key).Open(scratch[:0], gcmNonce[:], data[:len(data)-headerSize], nil)
	if err != nil {
		return nil, nil, false
	}
	return out[:seedSize], out[seedSize:], true
}
