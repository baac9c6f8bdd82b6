package keys

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// A Polynomial is the public part of a group key. The secret part is a polynomial with n−f coefficients, and
// member i's key share is its value at i+1. A Polynomial lists those coefficients, each multiplied by the
// ristretto255 generator, with the constant term first.
type Polynomial [][32]byte

// decode checks that p can be the key of g, and returns its points.
func (p Polynomial) decode(g *Group) ([]*point, error) {
	if len(p) != g.Threshold() {
		return nil, fmt.Errorf("the polynomial has %d coefficients, but a group of %d needs %d", len(p), g.Size(), g.Threshold())
	}
	points := make([]*point, len(p))
	for i := range p {
		var ok bool
		points[i], ok = decodePoint(p[i][:])
		if !ok {
			return nil, fmt.Errorf("coefficient %d of the polynomial is not a ristretto255 element", i)
		}
	}
	// If the constant term were zero, anyone could decrypt. If the last coefficient were zero, fewer than n−f
	// members could decrypt together.
	if points[0].IsIdentity() || points[len(p)-1].IsIdentity() {
		return nil, errors.New("the first or last coefficient of the polynomial is zero")
	}
	return points, nil
}

func (p Polynomial) hash() [32]byte {
	var b []byte
	for i := range p {
		b = append(b, p[i][:]...)
	}
	return tagKeyHash.hash(b)
}

// statement returns the bytes that each member signs to say that p is the key of g.
func statement(g *Group, p Polynomial) []byte {
	hash := p.hash()
	return tagCertificate.frame(nil, g.id[:], hash[:])
}

// SignKey signs the statement that p is the key of g. A member must never sign two different polynomials for one
// group. A certificate needs every member's signature, so that rule guarantees that a group has only one key.
func (id *Identity) SignKey(g *Group, p Polynomial) ([]byte, error) {
	if _, ok := g.Number(id.id); !ok {
		return nil, notMember(id.id, g)
	}
	if _, err := p.decode(g); err != nil {
		return nil, err
	}
	return id.key.Sign(statement(g, p))
}

// VerifyKeySignature checks one member's signature from [Identity.SignKey].
func VerifyKeySignature(g *Group, member int, p Polynomial, sig []byte) error {
	if err := g.checkNumber(member); err != nil {
		return err
	}
	return g.members[member].verify(statement(g, p), sig)
}

func (m Member) verify(statement, sig []byte) error {
	key, err := m.ID.ExtractPublicKey()
	if err != nil {
		return err
	}
	if ok, err := key.Verify(statement, sig); err != nil || !ok {
		return fmt.Errorf("the signature of %s does not match this group and key", m.Name)
	}
	return nil
}

// A Certificate is a group's polynomial together with every member's signature of it. The signatures have
// been verified. Two certificates for one key can have different signatures, so compare certificates by their
// polynomials.
type Certificate struct {
	group      GroupID
	polynomial Polynomial
	points     []*point // the polynomial, decoded
	signatures [][]byte // by member number
}

// NewCertificate verifies the members' signatures of p, and returns the certificate. The index in sigs is the
// member's number.
func NewCertificate(g *Group, p Polynomial, sigs [][]byte) (*Certificate, error) {
	points, err := p.decode(g)
	if err != nil {
		return nil, err
	}
	if len(sigs) != g.Size() {
		return nil, fmt.Errorf("the certificate has %d signatures, but needs one from each of %d members", len(sigs), g.Size())
	}
	c := &Certificate{group: g.id, polynomial: slices.Clone(p), points: points}
	signed := statement(g, p)
	for i, sig := range sigs {
		if err := g.members[i].verify(signed, sig); err != nil {
			return nil, err
		}
		c.signatures = append(c.signatures, slices.Clone(sig))
	}
	return c, nil
}

// Polynomial returns the public part of the group key.
func (c *Certificate) Polynomial() Polynomial { return slices.Clone(c.polynomial) }

type certificateFile struct {
	Version    int64    `toml:"version"`
	Group      string   `toml:"group"`
	Polynomial []string `toml:"polynomial"`
	Signatures []string `toml:"signatures"`
}

// ParseCertificate reads a certificate file and verifies it for g.
func ParseCertificate(data []byte, g *Group) (*Certificate, error) {
	file, err := textfile.Parse[certificateFile](data, textfile.Format{Kind: "certificate", Version: fileVersion})
	if err != nil {
		return nil, err
	}
	var group GroupID
	if err := decodeHex(group[:], "group", file.Group); err != nil {
		return nil, err
	}
	if group != g.id {
		return nil, otherGroup("certificate", group, g)
	}
	if max(len(file.Polynomial), len(file.Signatures)) > MaxMembers {
		return nil, fmt.Errorf("the certificate has more than %d coefficients or signatures", MaxMembers)
	}
	p := make(Polynomial, len(file.Polynomial))
	for i, s := range file.Polynomial {
		if err := decodeHex(p[i][:], "each coefficient", s); err != nil {
			return nil, err
		}
	}
	sigs := make([][]byte, len(file.Signatures))
	for i, s := range file.Signatures {
		sigs[i] = make([]byte, ed25519.SignatureSize)
		if err := decodeHex(sigs[i], "each signature", s); err != nil {
			return nil, err
		}
	}
	return NewCertificate(g, p, sigs)
}

// Marshal returns the certificate file.
func (c *Certificate) Marshal() []byte {
	b := fmt.Appendf(nil, `# The public key of a bcrb group, signed by every member. It holds no secret.
version = %d
group = "%s"
polynomial = [
`, fileVersion, c.group)
	for _, coefficient := range c.polynomial {
		b = fmt.Appendf(b, "  \"%x\",\n", coefficient)
	}
	b = append(b, "]\nsignatures = [\n"...)
	for _, sig := range c.signatures {
		b = fmt.Appendf(b, "  \"%x\",\n", sig)
	}
	return append(b, "]\n"...)
}
