// Package dkg has the logic of the key ceremony, without the network. The ceremony is Pedersen's distributed
// key generation, and all n members must take part.
//
// Each member picks a random polynomial with n−f coefficients, and sends every other member a deal: the
// polynomial's public form and its value for that member. A member that holds n good deals adds them up, and
// signs the sum of the polynomials. It signs only once. The n signatures of one sum are the group's
// certificate. So a dealer that sends different polynomials to different members can stall the ceremony, but
// cannot give the group two keys.
//
// There are no timeouts, and a dealer never answers a complaint about its deal. The secret key is the sum of the
// members' constant terms, and nobody ever computes it. A faulty dealer that goes last might try to pick a public
// polynomial that cancels the others' terms, so that it alone knows the secret key. It would then not know its
// own secret polynomial. But it must give good values of that polynomial to n−f correct members, and whoever
// knows that many values knows the whole polynomial.
package dkg

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
)

// The tags are domain separators for hashes and signatures. As in package keys, each begins with its length.
const (
	coefficientTag = "\x1b" + "bcrb/1 ceremony coefficient"
	messageTag     = "\x17" + "bcrb/1 ceremony message"
	resultTag      = "\x16" + "bcrb/1 ceremony result"
)

var (
	// ErrShareLost means that the certificate bears this member's signature,
	// but the stored state does not hold the share that went with it.
	ErrShareLost = errors.New("the group already has a key that this member signed, but the share that went with it is not here")
	// ErrBadState means that the stored state cannot be used.
	ErrBadState = errors.New("cannot resume the ceremony from its saved state")

	errNotMember = errors.New("this identity is not a member of the group")
)

// SignedAnotherKey is the Status.Problem of a member that has signed a different sum than we did. Nobody
// signs twice, so if that member is correct, the ceremony can never finish.
const SignedAnotherKey = "it signed another key, so some member has lost its data during the ceremony, or has dealt two ways; if this lasts, start afresh with a new group file"

// BadDealError reports an invalid deal. It ends the ceremony, and can occur only before this member has
// signed.
type BadDealError struct {
	Dealer keys.Member
	Cause  error
}

func (e *BadDealError) Error() string {
	return fmt.Sprintf("%s (%s) sent a bad deal: %v", e.Dealer.Name, e.Dealer.ID, e.Cause)
}

// Status is how far one member has come in the ceremony, as far as we know.
type Status struct {
	Dealt   bool   // we have its deal
	Signed  bool   // it has signed the sum that we signed
	Problem string // the member's latest fault, or its complaint about another member; may be empty
}

type member struct {
	Status
	deal      deal              // the latest that it sent us
	dealHash  [sha256.Size]byte // the hash of that deal's encoding
	result    [sha256.Size]byte // hash of the sum that it says it signed
	signature []byte            // unchecked until Signed is set
}

// A Ceremony is one member's state in a key ceremony. It is not safe for concurrent use.
type Ceremony struct {
	id    *keys.Identity
	group *keys.Group
	self  int
	save  func([]byte) error

	state      state
	members    []member
	statements []Statement // only ever appended to

	polynomial keys.Polynomial // what we signed; nil before
	keyring    *keys.Keyring
	share      *keys.Share
	err        error // why we stopped
}

// New begins a ceremony if saved is nil. Otherwise it resumes one, and saved must be what the function save
// was last given. When save returns, its argument must be durable. The ceremony calls save before it makes
// any statement that depends on the saved state.
func New(id *keys.Identity, g *keys.Group, saved []byte, save func([]byte) error) (*Ceremony, error) {
	self, ok := g.Number(id.ID())
	if !ok {
		return nil, errNotMember
	}
	c := &Ceremony{id: id, group: g, self: self, save: save, members: make([]member, g.Size())}
	if saved == nil {
		rand.Read(c.state.seed[:])
	} else {
		var err error
		if c.state, err = parseState(saved, g, self); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrBadState, err)
		}
	}
	// Save even when resuming, because the last run may have died between a write and its sync.
	if err := save(c.state.marshal(g, self)); err != nil {
		return nil, err
	}
	c.dealOwn()
	var err error
	if c.state.signed != nil {
		err = c.sign()
	} else {
		err = c.sumDeals()
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

// HasSigned reports whether the member with that saved state has signed a key, and so holds a key share.
func HasSigned(id *keys.Identity, g *keys.Group, saved []byte) (bool, error) {
	_, err := SignedShare(id, g, saved)
	if errors.Is(err, ErrShareLost) {
		return false, nil
	}
	return err == nil, err
}

// SignedShare returns the key share in a saved state. The share belongs to the key that the member signed. If
// the member has signed no key, the error is [ErrShareLost].
func SignedShare(id *keys.Identity, g *keys.Group, saved []byte) (*keys.Share, error) {
	self, ok := g.Number(id.ID())
	if !ok {
		return nil, errNotMember
	}
	s, err := parseState(saved, g, self)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrBadState, err)
	}
	if s.signed == nil {
		return nil, ErrShareLost
	}
	return s.signed.share(id, g)
}

func (d deal) share(id *keys.Identity, g *keys.Group) (*keys.Share, error) {
	return keys.NewShare(g, id.ID(), [elementSize]byte(d.secret.(*scalar).encode()))
}

// Statements returns everything that this member has to send so far. Later calls only add statements at the
// end.
func (c *Ceremony) Statements() []Statement { return slices.Clip(c.statements) }

// Status returns how far a member has come.
func (c *Ceremony) Status(member int) Status { return c.members[member].Status }

// Result returns the certificate and this member's key share. Both are nil until the ceremony has finished.
func (c *Ceremony) Result() (*keys.Certificate, *keys.Share) {
	if c.keyring == nil {
		return nil, nil
	}
	return c.keyring.Certificate(), c.share
}

// Receive takes a message from another member. Messages may come in any order, and more than once. An error
// ends the ceremony. Lesser faults only show in the sender's Status.
func (c *Ceremony) Receive(from int, msg []byte) error {
	if c.err == nil && c.keyring == nil {
		c.err = c.receive(from, msg)
	}
	return c.err
}

func (c *Ceremony) receive(from int, msg []byte) error {
	kind, body, err := openMessage(c.group, from, c.self, msg)
	switch {
	case err != nil:
		c.members[from].Problem = err.Error()
	case kind == kindDeal:
		return c.receiveDeal(from, body)
	case kind == kindSignature && len(body) == sha256.Size+signatureSize:
		return c.receiveSignature(from, body)
	case kind == kindCertificate:
		return c.receiveCertificate(from, body)
	case kind == kindComplaint && len(body) == 1 && int(body[0]) < len(c.members):
		// We cannot tell whether the dealer or the complaining member is lying. So we show the complaint, but
		// never act on it.
		c.members[from].Problem = fmt.Sprintf("it stopped, and says that %s sent it a bad deal", c.group.Member(int(body[0])).Name)
	default:
		c.members[from].Problem = "it sent a malformed message"
	}
	return nil
}

func (c *Ceremony) addStatement(kind kind, body []byte) {
	c.statements = append(c.statements, Statement{id: c.id, group: c.group, kind: kind, body: body})
}

func (c *Ceremony) dealOwn() {
	secret := secretPolynomial(c.state.seed, c.group.Threshold())
	own := &c.members[c.self]
	own.Dealt, own.deal = true, deal{secret.Commit(nil), secret.Eval(c.self).V}
	c.statements = []Statement{{id: c.id, group: c.group, kind: kindDeal, body: flatten(polynomialOf(own.deal.public)), secret: secret}}
}

func (c *Ceremony) receiveDeal(from int, body []byte) error {
	if c.state.signed != nil {
		// We have signed, and other members may already be using the key. So no later deal may stop us or
		// change our share.
		return nil
	}
	m, hash := &c.members[from], sha256.Sum256(body)
	if m.Dealt && m.dealHash == hash {
		return nil
	}
	d, err := openDeal(body, c.group.Threshold(), c.self)
	if err != nil {
		return c.complain(from, err)
	}
	// A member that has lost its data sends a new deal, which replaces everything that it sent before. Accepting
	// the new deal gives the member no new power. We store no deal until we sign, so after a restart we would
	// accept it anyway.
	if m.Dealt {
		*m = member{}
	}
	m.Dealt, m.deal, m.dealHash = true, d, hash
	return c.sumDeals()
}

func (c *Ceremony) complain(dealer int, cause error) error {
	c.addStatement(kindComplaint, []byte{byte(dealer)})
	return &BadDealError{Dealer: c.group.Member(dealer), Cause: cause}
}

// sumDeals does nothing until we hold every member's deal. It then adds them up, saves the sum and signs it.
func (c *Ceremony) sumDeals() error {
	if slices.ContainsFunc(c.members, func(m member) bool { return !m.Dealt }) {
		return nil
	}
	sum := c.members[0].deal
	for _, m := range c.members[1:] {
		var err error
		if sum, err = sum.plus(m.deal); err != nil {
			return err
		}
	}
	c.state.signed = &sum
	if err := c.save(c.state.marshal(c.group, c.self)); err != nil {
		return err
	}
	return c.sign()
}

// sign signs the stored sum, which is the only one that we ever sign.
func (c *Ceremony) sign() (err error) {
	c.share, err = c.state.signed.share(c.id, c.group)
	if err != nil {
		return err
	}
	c.polynomial = polynomialOf(c.state.signed.public)
	own := &c.members[c.self]
	if own.signature, err = c.id.SignKey(c.group, c.polynomial); err != nil {
		return err
	}
	own.result = sha256.Sum256(slices.Concat([]byte(resultTag), flatten(c.polynomial)))
	c.addStatement(kindSignature, slices.Concat(own.result[:], own.signature))
	for i := range c.members {
		c.members[i].Dealt = true
		c.checkSignature(i)
	}
	return c.certify()
}

func (c *Ceremony) receiveSignature(from int, body []byte) error {
	m := &c.members[from]
	if m.Signed {
		return nil
	}
	m.result, m.signature = [sha256.Size]byte(body), slices.Clone(body[sha256.Size:])
	if c.polynomial == nil {
		return nil
	}
	c.checkSignature(from)
	return c.certify()
}

// checkSignature checks a member's signature of the key. A bad signature never ends the ceremony, because the
// member may have sent a good one to others. They would then make a certificate, which we must accept.
func (c *Ceremony) checkSignature(from int) {
	switch m := &c.members[from]; {
	case m.signature == nil:
	case m.result != c.members[c.self].result:
		m.Problem = SignedAnotherKey
	case keys.VerifyKeySignature(c.group, from, c.polynomial, m.signature) != nil:
		m.Problem = "its signature of the key is invalid"
	default:
		m.Signed, m.Problem = true, ""
	}
}

// certify makes the certificate once every member has signed.
func (c *Ceremony) certify() error {
	signatures := make([][]byte, len(c.members))
	for i, m := range c.members {
		if !m.Signed {
			return nil
		}
		signatures[i] = m.signature
	}
	cert, err := keys.NewCertificate(c.group, c.polynomial, signatures)
	if err != nil {
		return err
	}
	return c.accept(cert)
}

func (c *Ceremony) receiveCertificate(from int, body []byte) error {
	cert, err := keys.ParseCertificate(body, c.group)
	if err != nil {
		c.members[from].Problem = "it sent an invalid certificate"
		return nil
	}
	if !slices.Equal(cert.Polynomial(), c.polynomial) {
		return ErrShareLost
	}
	return c.accept(cert)
}

func (c *Ceremony) accept(cert *keys.Certificate) (err error) {
	if c.keyring, err = keys.NewKeyring(c.id, c.group, cert, c.share); err != nil {
		return err
	}
	for i := range c.members {
		c.members[i].Status = Status{Dealt: true, Signed: true}
	}
	c.statements = append(c.statements, CertificateStatement(c.id, c.group, cert))
	return nil
}
