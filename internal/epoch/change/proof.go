package change

import (
	"crypto/ed25519"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
)

// confirmationTag is the domain separator of confirmations. As in package keys, it begins with its length.
const confirmationTag = "\x13" + "bcrb/1 confirmation"

// A Signature is a member's confirmation of a successor's ID.
type Signature [ed25519.SignatureSize]byte

// A Confirmation says that its signer still backed a successor after that successor's key ceremony had
// finished.
type Confirmation struct {
	Successor keys.GroupID
	Signature Signature
}

// Confirm signs a confirmation.
func Confirm(id *keys.Identity, successor keys.GroupID) Confirmation {
	signature, _ := id.PrivKey().Sign(confirmed(successor)) // Ed25519 cannot fail
	return Confirmation{successor, Signature(signature)}
}

func confirmed(successor keys.GroupID) []byte {
	return slices.Concat([]byte(confirmationTag), successor[:])
}

func (c Confirmation) check(signer keys.Member) error {
	key, err := signer.ID.ExtractPublicKey()
	if err != nil {
		return err
	}
	if ok, err := key.Verify(confirmed(c.Successor), c.Signature[:]); err != nil || !ok {
		return fmt.Errorf("the confirmation of %s has a bad signature", signer.Name)
	}
	return nil
}

// A Proof is a successor together with the evidence of how far it has come. All signatures in it have been
// checked.
type Proof struct {
	Group       *keys.Group // the successor; its Predecessor is never nil
	Certificate *keys.Certificate
	// Confirmations is nil, or holds the confirmations of exactly n−f members of the predecessor, by member
	// number. With them, the proof is an approval certificate.
	Confirmations map[int]Signature
}

// IsApprovalCert reports whether the proof is an approval certificate, which entitles members to close the
// predecessor.
func (p Proof) IsApprovalCert() bool { return p.Confirmations != nil }

func (p Proof) follows(epoch keys.GroupID) bool { return p.Group.Predecessor().ID() == epoch }
