package protocol

import "slices"

func (m *Machine) advance(t *tally) error {
	if t.committed {
		return nil
	}
	m.echo(t)
	m.ready(t)
	return m.commit(t)
}

// Rule 1: send one ECHO, for the first valid INIT of a slot. We do so even if we have already sent READY,
// because other members may need this ECHO to reach their quorum.
func (m *Machine) echo(t *tally) {
	if t.init == (Digest{}) || t.echoes[m.cfg.Self].cast() || m.heldBack(t.slot) {
		return
	}
	if t.slot.Number <= m.members[t.slot.Sender].echoLimit {
		m.emit(t, Frame{Kind: Echo, Slot: t.slot, Digest: t.init})
	}
}

// Rule 2: send one READY, when a digest has a quorum of clear ECHOs or f+1 clear READYs. Of f+1 READYs, at
// least one is from a correct member.
func (m *Machine) ready(t *tally) {
	if t.readies[m.cfg.Self].cast() || m.beyondCut(t.slot) {
		return
	}
	digest, ok := m.clearQuorum(t.echoes, m.echoQuorum)
	if !ok {
		digest, ok = m.clearQuorum(t.readies, m.readySupport)
	}
	if ok {
		m.emit(t, Frame{Kind: Ready, Slot: t.slot, Digest: digest})
	}
}

// Rule 3: commit the slot, queue it for delivery and send ACK, once the votes show that every correct member
// will send READY. In an ordered epoch, the slot is queued only once a block holds it (rule O1).
//
// The votes need not be clear here. Our own READY already proves that we have committed the slot's causes,
// and a faulty member's vote may never become clear.
func (m *Machine) commit(t *tally) error {
	own := t.readies[m.cfg.Self]
	t.certified = own.cast() &&
		(votesFor(own.digest, t.echoes) >= m.fastQuorum || votesFor(own.digest, t.readies) >= m.commitQuorum)
	sender := &m.members[t.slot.Sender]
	if !t.certified || t.slot.Number != sender.committed+1 || t.held != own.digest {
		return nil
	}
	share, err := m.cfg.Share(t.slot)
	if err != nil {
		return err
	}
	if t.init != (Digest{}) && t.init != own.digest {
		m.output.Equivocated = append(m.output.Equivocated, t.slot)
	}
	*m.cell(t.slot) = nil
	sender.committed++
	t.committed, t.echoes, t.readies = true, nil, nil
	m.liftBarriers(t)
	m.revisit(m.findTally(Slot{t.slot.Sender, t.slot.Number + 1}))
	if m.cfg.Ordered {
		m.awaitBlock(t, share)
		return nil
	}
	m.acknowledge(t, share)
	return m.enqueue(t)
}

// clearQuorum returns a digest that has at least need clear votes, if there is one.
func (m *Machine) clearQuorum(votes []vote, need int) (Digest, bool) {
	type candidate struct {
		digest Digest
		votes  int
	}
	candidates := make([]candidate, 0, 4)
	for voter, v := range votes {
		if !v.cast() || !m.isClear(voter, v) {
			continue
		}
		i := slices.IndexFunc(candidates, func(c candidate) bool { return c.digest == v.digest })
		if i < 0 {
			i, candidates = len(candidates), append(candidates, candidate{digest: v.digest})
		}
		candidates[i].votes++
		if candidates[i].votes >= need {
			return v.digest, true
		}
	}
	return Digest{}, false
}

func votesFor(digest Digest, votes []vote) (count int) {
	for _, v := range votes {
		if v.cast() && v.digest == digest {
			count++
		}
	}
	return count
}
