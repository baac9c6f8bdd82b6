package proof

import (
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/keys"
)

// A Chain lists consecutive epochs of one group, oldest first.
type Chain []Epoch

// CheckLinks checks that each epoch follows the one before it, by a succession that enough of that one's members
// have signed. Anybody can make a chain that passes, so it says nothing about whose chain this is. It is for those
// who store a chain and know the ID of its last epoch, which fixes all the others.
func (c Chain) CheckLinks() error {
	// Check the newest link first. However many made-up epochs come before the true ones, only one of them is then
	// checked.
	for i := len(c) - 1; i > 0; i-- {
		s, err := openSuccession(c[i-1], c[i])
		if err == nil {
			err = checkSuccessor(s, c[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Warning returns a sentence for people if one key is enough to sign for an epoch of the chain, and otherwise
// "". Call it on the epochs that a verifier has accepted.
func (c Chain) Warning() string {
	for _, e := range slices.Backward(c) {
		if e.Faults() == 0 {
			return fmt.Sprintf("epoch %d has fewer than four members (f = 0), so any one of their keys is enough to forge a proof", e.number)
		}
	}
	return ""
}

// openSuccession returns what the members of before have signed in next's succession.
func openSuccession(before, next Epoch) (signed.Succession, error) {
	if next.follows != before.id || next.first != before.first || next.number != before.number+1 {
		return signed.Succession{}, fmt.Errorf("%w: epoch %d (%s) does not follow epoch %d (%s)",
			ErrUntrusted, next.number, next.id.Fingerprint(), before.number, before.id.Fingerprint())
	}
	s, err := signed.ParseSuccession(signed.TextOf(next.Succession))
	if err == nil {
		_, err = signed.Open(next.Succession, before.members)
	}
	if err != nil {
		return s, fmt.Errorf("%w: the succession of epoch %d: %w", ErrForged, before.number, err)
	}
	// The same members may have signed for another epoch, or for another group.
	if s.From != before.id {
		return s, fmt.Errorf("%w: the succession of epoch %d is that of another epoch", ErrForged, before.number)
	}
	return s, nil
}

func checkSuccessor(s signed.Succession, next Epoch) error {
	if s.To != next.id {
		return fmt.Errorf("%w: epoch %d is not the one that its succession names", ErrForged, next.number)
	}
	return nil
}

// accepted holds the epochs that a verifier accepts: the trusted one, and those that follow it.
type accepted struct {
	trust Trust
	chain Chain         // empty until a source has shown the trusted epoch, which is then the first
	ends  []signed.Seqs // the last seqs in the succession of each epoch of chain but the latest
	// vouched holds the highest seqs that the latest epoch has vouched for. Its succession may not be lower.
	vouched signed.Seqs
}

// extend accepts what it can of a chain from an untrusted source. That chain may repeat accepted epochs.
func (a *accepted) extend(c Chain) error {
	for _, e := range c {
		switch {
		case len(a.chain) == 0 && a.trust.Matches(e.id):
			e.Succession = "" // nobody whom we trust has signed it
			a.chain, a.vouched = Chain{e}, signed.Seqs{}
		case len(a.chain) > 0 && e.number > a.chain[0].number:
			if err := a.follow(e); err != nil {
				return err
			}
		}
	}
	if len(a.chain) == 0 {
		return a.explainMiss(c)
	}
	return nil
}

// follow accepts an epoch that comes after the trusted one.
func (a *accepted) follow(e Epoch) error {
	i := e.number - a.chain[0].number
	known := i < uint64(len(a.chain))
	// A repeat says nothing new, whoever has signed it. If it were checked, a source could keep a reader busy for
	// seconds with one page of repeats.
	if known && e.id == a.chain[i].id && signed.TextOf(e.Succession) == signed.TextOf(a.chain[i].Succession) {
		return nil
	}
	before := a.chain[min(i, uint64(len(a.chain)))-1]
	s, err := openSuccession(before, e)
	if err != nil {
		return err
	}
	if known && s.Text() != signed.TextOf(a.chain[i].Succession) {
		return fmt.Errorf("%w: epoch %d has two different successions, to %s and to %s; get a later fingerprint from someone you trust",
			ErrRival, before.number, a.chain[i].id.Fingerprint(), s.To.Fingerprint())
	}
	// If we already have an epoch with e's number, this check always fails: the succession names that epoch, and e
	// has another ID.
	if err := checkSuccessor(s, e); err != nil {
		return err
	}
	for sender, seq := range a.vouched {
		if seq > s.Last[sender] {
			return fmt.Errorf("%w: epoch %d vouched for seq %d of %s, but by its succession that sender had only reached %d",
				ErrRival, before.number, seq, sender, s.Last[sender])
		}
	}
	a.chain, a.ends, a.vouched = append(a.chain, e), append(a.ends, s.Last), signed.Seqs{}
	return nil
}

// explainMiss says why a chain does not have the trusted epoch.
func (a *accepted) explainMiss(c Chain) error {
	if len(c) == 0 {
		return fmt.Errorf("%w: the chain is empty", ErrUntrusted)
	}
	t, oldest, latest := a.trust, c[0], c[len(c)-1]
	sameGroup := t.first == oldest.first
	switch {
	case sameGroup && t.number > latest.number:
		return tooEarly(latest.number, t.number)
	case oldest.number > 0 && (t.Matches(oldest.first) || t.Matches(oldest.follows) || sameGroup && t.number < oldest.number):
		return fmt.Errorf("%w: the chain starts after the trusted epoch, at epoch %d; if someone you trust confirms its fingerprint, %s, trust that",
			ErrUntrusted, oldest.number, oldest.id.Fingerprint())
	case t.first != keys.GroupID{}:
		return fmt.Errorf("%w: the chain is not that of the trusted group file", ErrUntrusted)
	}
	span := fmt.Sprintf("epoch %d (%s)", oldest.number, oldest.id.Fingerprint())
	if len(c) > 1 {
		span += fmt.Sprintf(" to epoch %d (%s)", latest.number, latest.id.Fingerprint())
	}
	return fmt.Errorf("%w: the chain has only %s; either the signers are too early for %s and a newer proof is needed, or that is not an epoch of this chain's group",
		ErrUntrusted, span, t)
}

func tooEarly(signers, trusted uint64) error {
	return fmt.Errorf("%w: they are of epoch %d, and the trusted epoch is %d; get a newer proof, or trust an earlier epoch", ErrTooEarly, signers, trusted)
}

// A vouching is a statement of messages that an accepted epoch has signed.
type vouching struct {
	signed.Messages
	epoch   Epoch
	signers []keys.Member
}

// open checks a note of messages, but not the messages themselves. It may be called once extend has succeeded.
func (a *accepted) open(note string) (vouching, error) {
	m, err := signed.ParseMessages(signed.TextOf(note))
	if err != nil {
		return vouching{}, fmt.Errorf("%w: %w", ErrForged, err)
	}
	trusted := a.chain[0]
	i := m.Signers - trusted.number
	switch {
	case m.First != trusted.first:
		return vouching{}, fmt.Errorf("%w: the statement is about another group, whose first fingerprint is %s", ErrUntrusted, m.First.Fingerprint())
	case m.Signers < trusted.number:
		return vouching{}, tooEarly(m.Signers, trusted.number)
	case i >= uint64(len(a.chain)) || a.chain[i].id != m.SignersID:
		return vouching{}, fmt.Errorf("%w: their epoch %d (%s) is not in the chain", ErrUntrusted, m.Signers, m.SignersID.Fingerprint())
	}
	signers, err := signed.Open(note, a.chain[i].members)
	if err != nil {
		return vouching{}, fmt.Errorf("%w: the statement: %w", ErrForged, err)
	}
	for _, l := range m.Lines {
		if i < uint64(len(a.ends)) && l.Last > a.ends[i][l.Sender] {
			return vouching{}, fmt.Errorf("%w: epoch %d vouches for seq %d of %s, but it ended at seq %d",
				ErrForged, m.Signers, l.Last, l.Name, a.ends[i][l.Sender])
		}
	}
	return vouching{m, a.chain[i], signers}, nil
}

// remember records a statement whose messages were shown.
func (a *accepted) remember(v vouching) {
	if v.SignersID == a.chain[len(a.chain)-1].id {
		for _, l := range v.Lines {
			a.vouched[l.Sender] = max(a.vouched[l.Sender], l.Last)
		}
	}
}
