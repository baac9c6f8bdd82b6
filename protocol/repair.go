package protocol

import "iter"

// Rule 8: a slot that a correct member sent READY for may commit everywhere, but its
// ciphertext may never come in the sender's log, and the READYs that we lack may lie in
// logs that the window has paused. So we ask for both outside the logs.

// A Want is what a slot lacks to commit.
type Want struct {
	Slot       Slot
	Digest     Digest // the only one that can commit there
	Ciphertext bool
	Readies    bool // only after our own READY
}

// Wants yields what to ask the peers for, over the whole window. The caller keeps
// asking for as long as a want is yielded.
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

// winner returns the digest of our READY or, while we hold nothing for the slot, one
// that a correct member's READY must name. Waiting for those to be clear would fetch a
// chain of answers one round trip at a time.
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

// RepairCiphertext offers a ciphertext that a peer sent on request. If it returns
// true, the caller holds it as for Verdict.Hold, in place of any other in that slot.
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

// RepairReady takes a peer's word for the READY in its log. Its place in that log
// is unknown, so it is never clear and counts toward commit only.
func (m *Machine) RepairReady(from int, s Slot, digest Digest) {
	t := m.findTally(s)
	if t == nil || from == m.cfg.Self || t.readies[from].cast() {
		return
	}
	t.readies[from] = vote{digest, outsideLog}
	m.touch(t)
}

// Readied returns the digest of our READY in an uncommitted slot, to answer a peer
// with. In a committed slot, that is the digest of the ciphertext held. Like a frame,
// the answer may be sent only once the turn that holds that READY is on disk.
func (m *Machine) Readied(s Slot) (Digest, bool) {
	t := m.findTally(s)
	if t == nil {
		return Digest{}, false
	}
	own := t.readies[m.cfg.Self]
	return own.digest, own.cast()
}
