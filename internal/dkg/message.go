package dkg

import (
	"errors"
	"fmt"
	"slices"

	"github.com/drand/kyber/share"

	"github.com/bcrb-net/bcrb/keys"
)

const (
	// MaxMessageSize bounds a message. The longest is the certificate of a
	// full group.
	MaxMessageSize = 64 << 10
	// MaxStatements is the most statements that a member makes: its deal, its signature and the certificate.
	MaxStatements = 3

	headerSize    = len(keys.GroupID{}) + 3 // the epoch ID, then kind, sender and recipient
	signatureSize = 64
)

type kind byte

const (
	kindDeal        kind = 1 + iota // the commitments and the recipient's share
	kindSignature                   // the hash of the summed polynomial and a signature for the certificate
	kindCertificate                 // the certificate, as in its file
	kindComplaint                   // the number of a dealer whose deal was bad
)

// A Statement is one thing that a member tells all other members. It is immutable, and safe for concurrent
// use.
type Statement struct {
	id     *keys.Identity
	group  *keys.Group
	kind   kind
	body   []byte
	secret *share.PriPoly // set only for a deal
}

// CertificateStatement returns the statement that holds the certificate. Once the ceremony is over, a member
// need send nothing else.
func CertificateStatement(id *keys.Identity, g *keys.Group, cert *keys.Certificate) Statement {
	return Statement{id: id, group: g, kind: kindCertificate, body: cert.Marshal()}
}

// For returns the statement as a signed message to one member. The message for a deal holds an unencrypted
// secret, so it must travel over an encrypted link, and only to that member.
func (s Statement) For(member int) ([]byte, error) {
	self, ok := s.group.Number(s.id.ID())
	if !ok {
		return nil, errNotMember
	}
	groupID := s.group.ID()
	signed := slices.Concat([]byte(messageTag), groupID[:], []byte{byte(s.kind), byte(self), byte(member)}, s.body)
	if s.secret != nil {
		signed = append(signed, s.secret.Eval(member).V.(*scalar).encode()...)
	}
	signature, err := s.id.PrivKey().Sign(signed)
	if err != nil {
		return nil, fmt.Errorf("sign a ceremony message: %w", err)
	}
	return append(signed[len(messageTag):], signature...), nil
}

// openMessage checks that member from signed msg for member to, in this group. It returns the message's kind
// and body.
func openMessage(g *keys.Group, from, to int, msg []byte) (kind, []byte, error) {
	if len(msg) < headerSize+signatureSize || len(msg) > MaxMessageSize {
		return 0, nil, errors.New("it sent a message of an impossible length")
	}
	signed, signature := msg[:len(msg)-signatureSize], msg[len(msg)-signatureSize:]
	if keys.GroupID(signed) != g.ID() {
		return 0, nil, errors.New("it sent a message of another group")
	}
	if int(signed[headerSize-2]) != from || int(signed[headerSize-1]) != to {
		return 0, nil, errors.New("it passed on a message between other members")
	}
	key, err := g.Member(from).ID.ExtractPublicKey()
	if err != nil {
		return 0, nil, fmt.Errorf("its peer ID holds no key: %w", err)
	}
	if ok, err := key.Verify(slices.Concat([]byte(messageTag), signed), signature); err != nil || !ok {
		return 0, nil, errors.New("it sent a message with a bad signature")
	}
	return kind(signed[headerSize-3]), signed[headerSize:], nil
}
