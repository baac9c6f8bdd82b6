// Package proof checks that messages are a bcrb group's, whoever shows them. It needs no node, no store and no
// network: only the fingerprint of one of the group's epochs, as a [Trust].
//
// A group of n members tolerates f = ⌊(n−1)/3⌋ faulty ones. So if f+1 members sign a statement about some
// messages, one of the signers is correct, and the statement is true. When the members change, f+1 members of
// the old epoch sign a succession that names the new one. A [Chain] of such epochs leads from the trusted epoch
// to the one whose members have signed.
//
// A [Proof] is a file that proves one message. A [Verifier] checks a stream of messages, one [Page] at a time,
// and also that none was left out.
//
// docs/security.md says what a proof does and does not show, and docs/formats.md has the formats.
package proof

import "errors"

// Each refusal by [Proof.Verify], [Verifier.Verify] and [Chain.CheckLinks] wraps one of these errors.
var (
	// ErrForged means that the members did not sign what was shown: it is made up, altered or damaged.
	ErrForged = errors.New("forged or damaged")
	// ErrGap means that a page is genuine, but that showing it might skip messages.
	ErrGap = errors.New("messages may be missing")
	// ErrRival means that the members of one epoch have signed two things that cannot both be true, such as
	// two successions. More than f of their keys are then in the wrong hands. A [Verifier] that has seen this
	// refuses everything from then on.
	ErrRival = errors.New("an epoch's members have signed rival statements")
	// ErrTooEarly means that the signers are of an epoch before the trusted one. What they signed may well be
	// true, and the present members can sign it again.
	ErrTooEarly = errors.New("the signers are too early")
	// ErrUntrusted means that no chain of epochs leads from the trusted epoch to the signers. A fingerprint or
	// an ID does not tell an epoch's number, so this is also the error for signers that are too early, if the
	// chain ends before the trusted epoch.
	ErrUntrusted = errors.New("no chain leads from the trusted epoch to the signers")
)
