package keys

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"slices"
)

var (
	// ErrTooFewShares means that fewer than n−f of the shares are good. Drop the
	// bad ones and try again when more have come.
	ErrTooFewShares = errors.New("too few good decryption shares")
	// ErrGarbage means that n−f proven shares show the ciphertext to hold no
	// plaintext. Its sender is at fault, and every member finds the same.
	ErrGarbage = errors.New("the batch opens to garbage")

	errCapsule = errors.New("the capsule is damaged, or belongs to another ciphertext")
)

// A DecryptionShare is one member's part in opening one ciphertext, with a proof.
type DecryptionShare [32 + proofSize]byte

// A MemberShare is a share and the number of the member it was read from.
type MemberShare struct {
	Member int
	Share  DecryptionShare
}

// Opened is the result of [Keyring.Open].
type Opened struct {
	Key       BatchKey // for [Decrypt]
	Plaintext []byte
	Bad       []int // members whose shares were checked and proved wrong
}

// Share returns this member's decryption share, the same at every call. It helps
// anyone to read the batch, so release it only for a committed ciphertext.
func (k *Keyring) Share(c Capsule) (DecryptionShare, error) {
	u, ok := k.recent.decode([32]byte(c.u()))
	if !ok || u.IsIdentity() {
		return DecryptionShare{}, errCapsule
	}
	return k.share(c, u), nil
}

func (k *Keyring) share(c Capsule, u *point) (share DecryptionShare) {
	value, secret := encodePoint(mul(k.secret, u)), encodeScalar(k.secret)
	// The secret and the capsule fix the claim, so no nonce serves two claims.
	nonce := tagShareNonce.scalar(secret[:], c[:])
	k.shareClaim(&c, k.self, value[:]).prove(append(share[:0], value[:]...), k.secret, nonce, commit(mulBase(nonce), mul(nonce, u)))
	return share
}

// shareClaim says that the member's verification key is xG and value is xu.
func (k *Keyring) shareClaim(c *Capsule, member int, value []byte) claim {
	key := k.verifiers[member]().encoded
	return claim{tagShareChallenge, slices.Concat(c.label(), encodedGenerator[:], key[:], c.u(), value)}
}

// Open decrypts c with the shares of n−f members; of several shares from one
// member, the first counts. It checks proofs only when it must, so it may
// succeed without noticing a bad share. Opened.Bad is set even with an error.
// An error other than [ErrTooFewShares] and [ErrGarbage] is a local one, such as
// c.Data not matching c.Digest.
//
// Open writes into scratch if cap(scratch) >= len(c.Data); the two must not
// overlap. It never changes c.Data.
func (k *Keyring) Open(c Ciphertext, shares []MemberShare, scratch []byte) (Opened, error) {
	if err := checkLength(c.Data); err != nil {
		return Opened{}, err
	}
	u, ok := k.recent.decode([32]byte(c.Capsule.u()))
	if !ok || !bytes.HasPrefix(c.Data[len(c.Data)-headerSize:], c.Capsule.u()) {
		return Opened{}, errCapsule
	}
	candidates, err := k.rank(shares)
	if err != nil {
		return Opened{}, err
	}
	o := opening{Keyring: k, c: c, u: u, candidates: candidates, scratch: scratch}
	err = o.run()
	return o.result, err
}

// A candidate is a share, with what is known of it so far.
type candidate struct {
	*MemberShare
	value  *point // nil until decoded
	proven bool
	bad    bool
}

// rank returns one share of each member, the most trusted first: our own, then
// the others' in the order given, and last those of members caught before.
func (k *Keyring) rank(shares []MemberShare) ([]candidate, error) {
	var seen [MaxMembers]bool
	var suspects []candidate
	ranked := make([]candidate, 0, min(len(shares), k.group.Size()))
	for i := range shares {
		s := &shares[i]
		if err := k.group.checkNumber(s.Member); err != nil {
			return nil, err
		}
		switch {
		case seen[s.Member]:
		case k.suspects[s.Member].Load():
			suspects = append(suspects, candidate{MemberShare: s})
		case s.Member == k.self:
			ranked = slices.Insert(ranked, 0, candidate{MemberShare: s})
		default:
			ranked = append(ranked, candidate{MemberShare: s})
		}
		seen[s.Member] = true
	}
	return append(ranked, suspects...), nil
}

// An opening is one call of Open.
type opening struct {
	*Keyring
	c          Ciphertext
	u          *point
	candidates []candidate
	scratch    []byte
	result     Opened
}

func (o *opening) run() error {
	if len(o.candidates) < o.group.Threshold() {
		return ErrTooFewShares
	}
	// The fast path takes on trust all members not yet caught. So each liar can
	// send us down the checked path with a bad share only once.
	shared, ok := o.combine(func(member int) bool { return !o.suspects[member].Load() })
	if !ok {
		return ErrTooFewShares
	}
	if o.tryDecrypt(shared) {
		return nil
	}
	shared, ok = o.combine(func(int) bool { return false })
	if !ok {
		return ErrTooFewShares
	}
	if o.tryDecrypt(shared) {
		return nil
	}
	return o.blameSender()
}

// combine interpolates the first n−f shares that are trusted or proven.
func (o *opening) combine(trusted func(member int) bool) (*point, bool) {
	need := o.group.Threshold()
	members, values := make([]int, 0, need), make([]*point, 0, need)
	for i := range o.candidates {
		s := &o.candidates[i]
		if !o.accept(s, trusted(s.Member)) {
			continue
		}
		members, values = append(members, s.Member), append(values, s.value)
		if len(members) == need {
			return o.lagrange.combinePublic(members, values), true
		}
	}
	return nil, false
}

// accept decodes s and, unless it is trusted, checks its proof.
func (o *opening) accept(s *candidate, trusted bool) bool {
	if s.bad {
		return false
	}
	encoded, proof := s.Share[:32], s.Share[32:]
	ok := true
	if s.value == nil {
		s.value, ok = o.recent.decode([32]byte(encoded))
	}
	if ok && !trusted && !s.proven {
		key := o.verifiers[s.Member]().point
		s.proven = o.shareClaim(&o.c.Capsule, s.Member, encoded).verify(proof, expand(o.u), key, s.value)
		ok = s.proven
	}
	if !ok {
		s.bad = true
		o.suspects[s.Member].Store(true)
		o.result.Bad = append(o.result.Bad, s.Member)
	}
	return ok
}

// tryDecrypt decrypts the batch with shared as S, and accepts it only if u = rG and
// S = rY. Together these make S the value that good shares give, however it was
// found, so both paths reach one verdict. Without the second, a sender and a
// lying member could show a plaintext to some members and garbage to the rest.
func (o *opening) tryDecrypt(shared *point) bool {
	key := batchKey(o.c.Capsule.u(), shared)
	seed, plaintext, ok := decrypt(key, o.c.Data, o.scratch)
	if !ok {
		return false
	}
	r := tagExponent.scalar(seed)
	ok = equal(o.u, mulBase(r))
	ok = ok && equal(shared, mulTable(r, o.groupTable())) // S = rY
	if ok {
		o.result.Key, o.result.Plaintext = key, plaintext
	}
	return ok
}

// blameSender blames the sender, unless our copy of the ciphertext is not the one that
// was checked: a local error must never make this member alone skip a batch.
func (o *opening) blameSender() error {
	if sha256.Sum256(o.c.Data) != o.c.Digest {
		return errors.New("the ciphertext no longer matches its digest; the local copy is damaged")
	}
	return ErrGarbage
}
