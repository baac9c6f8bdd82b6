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
	// ErrGarbage means that n−f verified shares prove that the ciphertext does not decrypt. The sender is
	// faulty, and every member comes to the same result.
	ErrGarbage = errors.New("the batch opens to garbage")

	errCapsule = errors.New("the capsule is damaged, or belongs to another ciphertext")
)

// A DecryptionShare is one member's contribution to decrypting one ciphertext, with a proof that it is
// correct.
type DecryptionShare [32 + proofSize]byte

// A MemberShare is a decryption share and the number of the member that sent it.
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

// Share returns this member's decryption share for a ciphertext. Every call returns the same bytes. The share
// helps anyone to read the batch, so send it only once the batch is committed.
func (k *Keyring) Share(c Capsule) (DecryptionShare, error) {
	u, ok := k.recent.decode([32]byte(c.u()))
	if !ok || u.IsIdentity() {
		return DecryptionShare{}, errCapsule
	}
	return k.share(c, u), nil
}

func (k *Keyring) share(c Capsule, u *point) (share DecryptionShare) {
	value, secret := encodePoint(mul(k.secret, u)), encodeScalar(k.secret)
	// The nonce is derived from the secret and the capsule. Those two also determine the claim, so one nonce
	// is never used for two different claims.
	nonce := tagShareNonce.scalar(secret[:], c[:])
	k.shareClaim(&c, k.self, value[:]).prove(append(share[:0], value[:]...), k.secret, nonce, commit(mulBase(nonce), mul(nonce, u)))
	return share
}

// shareClaim returns the claim that a decryption share proves: there is one x, the member's key share, for which
// the member's verification key is x·G and value is x·u. Here u is the point in the capsule.
func (k *Keyring) shareClaim(c *Capsule, member int, value []byte) claim {
	key := k.verifiers[member]().encoded
	return claim{tagShareChallenge, slices.Concat(c.label(), encodedGenerator[:], key[:], c.u(), value)}
}

// Open decrypts c with the decryption shares of n−f members. If one member has several shares in the list,
// only the first counts.
//
// Open checks the shares' proofs only when it must, so it may succeed without noticing a bad share.
// Opened.Bad is set even when Open returns an error. Any error other than [ErrTooFewShares] and [ErrGarbage]
// is a local problem, such as c.Data not matching c.Digest.
//
// Open writes the plaintext into scratch if cap(scratch) >= len(c.Data). The two must not overlap. Open never
// changes c.Data.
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

// A candidate is a decryption share, with what has been checked about it so far.
type candidate struct {
	*MemberShare
	value  *point // nil until decoded
	proven bool
	bad    bool
}

// rank returns one share for each member, the most trusted first. Our own share comes first, and then the
// others in the order given. Shares of members that have sent a bad share before come last.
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

// An opening holds the state of one call of Open.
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
	// The fast path skips the proofs of all members that have never sent a bad share. If it fails, the slow path
	// checks the proof of each share that it uses, and adds the sender of each bad share to suspects. A suspect's
	// proofs are always checked, so each member's bad shares can make the fast path fail only once.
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

// accept reports whether s can be used. It decodes s, and checks its proof unless trusted is set.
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

// tryDecrypt decrypts the batch with the shared point S, which was interpolated from shares. The decrypted
// seed gives an exponent r, and the result is accepted only if u = rG and S = rY, where Y is the group's
// public key.
//
// Those two checks prove that S is the point that good shares give, even if the shares were not checked. So
// the fast path and the checked path always agree. Without the second check, a faulty sender and a faulty
// member together could show a plaintext to some members and garbage to the rest.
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

// blameSender returns ErrGarbage, unless our copy of the ciphertext no longer matches its digest. Local
// damage must never make this member skip a batch that the others deliver.
func (o *opening) blameSender() error {
	if sha256.Sum256(o.c.Data) != o.c.Digest {
		return errors.New("the ciphertext no longer matches its digest; the local copy is damaged")
	}
	return ErrGarbage
}
