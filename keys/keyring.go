package keys

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A Keyring is all that one member needs to seal and open its group's batches.
// It is safe for concurrent use.
type Keyring struct {
	identity *Identity
	group    *Group
	cert     *Certificate
	self     int
	secret   *scalar // our key share

	groupTable func() *table     // multiples of Y, the group's public key
	verifiers  []func() verifier // by member; computed on first use
	lagrange   lagrange

	suspects []atomic.Bool              // by member: whether it has sent a bad share
	prepared *atomic.Pointer[ephemeral] // what Prepare has computed for the next Seal, or nil
	recent   *recentPoints
}

// A verifier is a member's verification key, which is its key share times the generator.
type verifier encodedPoint

// NewKeyring checks that id is a member of g, that cert and share are for g, and that share is the key share
// that cert implies for that member.
func NewKeyring(id *Identity, g *Group, cert *Certificate, share *Share) (*Keyring, error) {
	self, ok := g.Number(id.id)
	switch {
	case !ok:
		return nil, notMember(id.id, g)
	case cert.group != g.id:
		return nil, otherGroup("certificate", cert.group, g)
	case share.group != g.id:
		return nil, otherGroup("share", share.group, g)
	case share.peer != id.id:
		return nil, fmt.Errorf("the share belongs to another peer ID, %s, while this identity is %s; restore this member's own share", share.peer, id.id)
	}
	k := &Keyring{
		identity: id, group: g, cert: cert, self: self, secret: share.secret,
		groupTable: lazyTable(cert.points[0]),
		verifiers:  make([]func() verifier, g.Size()),
		lagrange:   newLagrange(g.Size()),
		suspects:   make([]atomic.Bool, g.Size()),
		prepared:   new(atomic.Pointer[ephemeral]),
		recent:     new(recentPoints),
	}
	for i := range k.verifiers {
		k.verifiers[i] = sync.OnceValue(func() verifier {
			p := evalPublic(cert.points, i)
			return verifier{p, encodePoint(p)}
		})
	}
	if !equal(mulBase(k.secret), k.verifiers[self]().point) {
		return nil, errors.New("the share does not fit the certificate: it is damaged, or from another member or ceremony; restore this member's own share")
	}
	return k, nil
}

func notMember(id peer.ID, g *Group) error {
	return fmt.Errorf("peer %s is not a member of group %q; use a group file that lists it, or the home of a member", id, g.name)
}

func otherGroup(what string, found GroupID, g *Group) error {
	return fmt.Errorf("the %s belongs to another group, with fingerprint %s, while the group file gives %s; restore the files that go together",
		what, found.Fingerprint(), g.Fingerprint())
}

// Self returns this member's number.
func (k *Keyring) Self() int { return k.self }

// Identity returns this member's identity.
func (k *Keyring) Identity() *Identity { return k.identity }

// Group returns the group.
func (k *Keyring) Group() *Group { return k.group }

// Certificate returns the group's certificate.
func (k *Keyring) Certificate() *Certificate { return k.cert }

// KeyHash returns the hash of the group's polynomial. It is the same at every member.
func (k *Keyring) KeyHash() [32]byte { return k.cert.polynomial.hash() }

// MarkKey returns the secret with which this member authenticates its log marks. A log mark is a note of the
// length and hash of the member's own log, which its peers keep for it. The secret depends only on the
// identity and the epoch, so a member that has lost its store can still check its marks.
func (k *Keyring) MarkKey() [32]byte { return tagMarkKey.hash(k.identity.seed[:], k.group.id[:]) }

// Format prints the member's name and the group's fingerprint for every fmt verb, and never prints a secret.
func (k Keyring) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "keyring of %s in group %s", k.group.members[k.self].Name, k.group.Fingerprint())
}
