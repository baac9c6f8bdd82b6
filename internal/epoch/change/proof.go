package change

import (
	"crypto/ed25519"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
)

// The tag follows its length, as those of package keys do.
const confirmationTag = "\x13" + "bcrb/1 confirmation"

// A Signature is a member's confirmation of a successor's ID.
type Signature [ed25519.SignatureSize]byte

// A Confirmation says that its signer backed a successor at a time when that had its key.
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

// A Proof is a successor and how far it has come. All in it has been checked.
type Proof struct {
	Group       *keys.Group // which knows its predecessor
	Certificate *keys.Certificate
	// Confirmations is nil, or has those of exactly n−f of the predecessor's members,
	// by their numbers. That makes the proof an approval certificate.
	Confirmations map[int]Signature
}

// IsApprovalCert reports whether the proof is enough to close the predecessor.
func (p Proof) IsApprovalCert() bool { return p.Confirmations != nil }

func (p Proof) follows(epoch keys.GroupID) bool { return p.Group.Predecessor().ID() == epoch }
