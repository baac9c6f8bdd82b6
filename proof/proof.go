package proof

import (
	"fmt"

	"github.com/bcrb-net/bcrb/keys"
)

// A Proof shows that a member sent one message to its group. Until [Proof.Verify] has succeeded, its fields are
// only the word of whoever gave it.
type Proof struct {
	Message Message
	// Statement is the signed note that covers this one message.
	Statement string
	// Chain leads to the epoch whose members have signed.
	Chain Chain
}

// A Result says who vouches for a proven message.
type Result struct {
	// Epoch is the epoch that vouches. It may be later than the one in which the message was sent.
	Epoch Epoch
	// Signers are those of its members who have signed.
	Signers []keys.Member
	// Chain holds the epochs that were accepted, from the trusted one on. See [Chain.Warning].
	Chain Chain
}

// Verify checks that the proof's message is one of the trusted group's. It does not look at the epochs before the
// trusted one.
func (p *Proof) Verify(trust Trust) (Result, error) {
	epochs := accepted{trust: trust}
	if err := epochs.extend(p.Chain); err != nil {
		return Result{}, err
	}
	s, err := epochs.open(p.Statement)
	if err != nil {
		return Result{}, err
	}
	if s.Page != nil || len(s.Topics) > 0 || len(s.Lines) != 1 || s.Lines[0].Last != s.Lines[0].After+1 {
		return Result{}, fmt.Errorf("%w: the statement is not that of one message", ErrForged)
	}
	if p.Message.Name == "" || p.Message.Index != 0 {
		return Result{}, fmt.Errorf("%w: the message must have a name, and no index", ErrForged)
	}
	if err := checkMessages(s.Lines, []Message{p.Message}); err != nil {
		return Result{}, err
	}
	return Result{Epoch: s.epoch, Signers: s.signers, Chain: epochs.chain}, nil
}
