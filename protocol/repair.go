package protocol

import "iter"

// This file has rule 8, repair. Once a correct member has sent READY for a slot, the slot may commit at other
// members, so we must be able to commit it too. But a faulty sender may never send us the ciphertext, and the
// READYs that we lack may be in logs that the window has paused. So we ask the peers for both directly,
// outside the logs.

// A Want says what a slot lacks before it can commit.
type Want struct {
	Slot       Slot
	Digest     Digest // the digest of the only batch that can commit in the slot
	Ciphertext bool
	Readies    bool // the slot lacks READYs; set only after we have sent our own READY
}

// Wants yields what to ask the peers for, for all slots in the window. The caller should keep asking for as
// long as Wants yields the same want.
func (m *Machine) Wants() iter.Seq[Want] {
	return func(yield func(Want) bool) {
		for t := range m.openTallies {
			digest, known := m.winner(t)
			want := Want{Slot: t.slot, Digest: digest, Ciphertext: t.held != digest}
			want.Readies = t.readies[m.cfg.Self].cast() && !t.certified
			if known && (want.Ciphertext || want.Readies) && !yield(want) {
				return
			}
		}
	}
}

// winner returns the digest of the only batch that can commit in t's slot, if we know it. That is the digest
// in our own READY. While we hold no ciphertext for the slot, it can also be a digest that f+1 READYs name,
// because one of those is from a correct member.
//
// Those f+1 READYs need not be clear. A READY becomes clear only once we have committed the batch's causes. If we
// waited for that, and each missing batch were a cause of the next, we would fetch only one batch in each round
// trip.
func (m *Machine) winner(t *tally) (Digest, bool) {
	if own := t.readies[m.cfg.Self]; own.cast() || t.held != (Digest{}) {
		return own.digest, own.cast()
	}
	for _, v := range t.readies {
		if v.cast() && votesFor(v.digest, t.readies) >= m.readySupport {
			return v.digest, true
		}
	}
	return Digest{}, false
}

// RepairCiphertext offers a ciphertext that a peer has sent in answer to a repair request. If it returns
// true, the caller must keep the ciphertext as Verdict.Hold describes, in place of any other ciphertext for
// that slot.
func (m *Machine) RepairCiphertext(s Slot, digest Digest) bool {
	t := m.findTally(s)
	if t == nil || t.held == digest {
		return false
	}
	if winner, known := m.winner(t); !known || winner != digest {
		return false
	}
	t.held = digest
	m.touch(t)
	return true
}

// RepairReady takes a READY that a peer has reported in answer to a repair request. We do not know where in
// the peer's log that READY is, so it is never clear. It counts towards a commit, but never towards our own
// READY.
func (m *Machine) RepairReady(from int, s Slot, digest Digest) {
	t := m.findTally(s)
	if t == nil || from == m.cfg.Self || t.readies[from].cast() {
		return
	}
	t.readies[from] = vote{digest, outsideLog}
	m.touch(t)
}

// Readied returns the digest in our READY for an uncommitted slot, so that the caller can answer a repair
// request. For a committed slot it returns false, and the caller answers with the digest of the ciphertext
// that it holds. The answer may be sent only once the turn with that READY is on disk.
func (m *Machine) Readied(s Slot) (Digest, bool) {
	t := m.findTally(s)
	if t == nil {
		return Digest{}, false
	}
	own := t.readies[m.cfg.Self]
	return own.digest, own.cast()
}
