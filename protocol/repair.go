package protocol

import "iter"

// Rule 8: a slot that we sent READY for will commit everywhere, but its ciphertext
// may never come in the sender's log, and the READYs that we lack may lie in logs
// that the window has paused. So we ask for both outside the logs.

// A Want is what a slot lacks to commit, after we have sent READY for it.
type Want struct {
	Slot       Slot
	Digest     Digest // the one that our READY names
	Ciphertext bool
	Readies    bool
}

// Wants yields what to ask the peers for, over the whole window. The caller keeps
// asking for as long as a want is yielded.
func (m *Machine) Wants() iter.Seq[Want] {
	return func(yield func(Want) bool) {
		for t := range m.openTallies {
			own := t.readies[m.cfg.Self]
			want := Want{Slot: t.slot, Digest: own.digest, Ciphertext: t.held != own.digest, Readies: !t.certified}
			if own.cast() && (want.Ciphertext || want.Readies) && !yield(want) {
				return
			}
		}
	}
}

// RepairCiphertext offers a ciphertext that a peer sent on request. If it returns
// true, the caller holds it as for Verdict.Hold, in place of any other in that slot.
func (m *Machine) RepairCiphertext(s Slot, digest Digest) bool {
	t := m.known(s)
	if t == nil || t.held == digest {
		return false
	}
	if own := t.readies[m.cfg.Self]; !own.cast() || own.digest != digest {
		return false
	}
	t.held = digest
	m.touch(t)
	return true
}

// RepairReady takes a peer's word for the READY in its log. Its place in that log
// is unknown, so it is never clear and counts toward commit only.
func (m *Machine) RepairReady(from int, s Slot, digest Digest) {
	t := m.known(s)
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
	t := m.known(s)
	if t == nil {
		return Digest{}, false
	}
	own := t.readies[m.cfg.Self]
	return own.digest, own.cast()
}
