package keys

import (
	"crypto/rand"
	"fmt"
)

// Deal makes a key for g without a key ceremony. It needs the identities of all members, in any order, and
// shares[i] belongs to ids[i]. The caller sees every secret, so use Deal only for tests and trials.
func Deal(g *Group, ids []*Identity) (cert *Certificate, shares []*Share, err error) {
	secret := make([]*scalar, g.Threshold())
	for i := range secret {
		var wide [64]byte
		rand.Read(wide[:])
		secret[i] = uniformScalar(wide)
	}
	return deal(g, ids, secret)
}

// deal returns the certificate and the key shares for the secret polynomial with the given coefficients.
func deal(g *Group, ids []*Identity, secret []*scalar) (*Certificate, []*Share, error) {
	if len(ids) != g.Size() {
		return nil, nil, fmt.Errorf("dealing needs the identities of all %d members, but got %d", g.Size(), len(ids))
	}
	p := make(Polynomial, len(secret))
	for i, coefficient := range secret {
		p[i] = encodePoint(mulBase(coefficient))
	}
	signed := statement(g, p)
	sigs := make([][]byte, g.Size())
	shares := make([]*Share, g.Size())
	for i, id := range ids {
		member, ok := g.Number(id.id)
		if !ok {
			return nil, nil, notMember(id.id, g)
		}
		if sigs[member] != nil {
			return nil, nil, fmt.Errorf("the identity of %s is given twice", id.name)
		}
		var err error
		if sigs[member], err = id.key.Sign(signed); err != nil {
			return nil, nil, err
		}
		shares[i] = &Share{group: g.id, peer: id.id, secret: evalSecret(secret, member)}
	}
	cert, err := NewCertificate(g, p, sigs)
	if err != nil {
		return nil, nil, err
	}
	return cert, shares, nil
}
