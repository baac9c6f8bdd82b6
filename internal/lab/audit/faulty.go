package audit

import (
	"crypto/sha256"
	"fmt"
	"math"
)

// Faulty records that a member may send anything. All that is shown under its name must still be the same
// everywhere, and in the order of its seqs. The messages that it gets from [Auditor.Attempt] or
// [Auditor.Answer] are also checked for causal order.
func (l *Auditor) Faulty(member int) {
	l.Inherit(member, math.MaxUint64)
	l.Leave(member)
}

// Inherit records that a member had published up to that seq before the run.
func (l *Auditor) Inherit(member int, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastExternalSeq[member] = last
}

// adopt makes up an attempt for a message whose content did not come from the auditor. Different content with
// the same seq gets another attempt, so Check then finds that the seq was used twice.
func (l *Auditor) adopt(sum digest, m Message) messageRef {
	key := sha256.Sum256(fmt.Appendf(sum[:], " %d %d", m.Sender, m.Seq))
	if l.refs[key].attempt == nil {
		l.refs[key] = messageRef{attempt: l.add(&Attempt{sender: m.Sender, count: 1, topic: m.Topic})}
	}
	return l.refs[key]
}

// Answer returns a message for a faulty member to publish in answer to another message, which it has decrypted.
// read is that other message's data. Every member must deliver the other message, and do so before the answer,
// even if nobody has delivered it yet.
func (l *Auditor) Answer(sender int, read []byte) []byte {
	a, payloads := l.Attempt(sender, 1, 0)
	sum := sha256.Sum256(read)
	l.mu.Lock()
	defer l.mu.Unlock()
	a.cause = l.refs[sum]
	return payloads[0]
}

// resolveAnswers adds to each answer's causes the message that it answers. It runs once the seqs are known.
func (l *Auditor) resolveAnswers(firsts map[*Attempt]uint64) error {
	for _, a := range l.attempts {
		read := a.cause.attempt
		if read == nil {
			continue
		}
		if firsts[read] == 0 {
			return fmt.Errorf("lost: member %d could read a message of member %d that nobody has delivered", a.sender, read.sender)
		}
		a.after[read.sender] = max(a.after[read.sender], firsts[read]+a.cause.part)
	}
	return nil
}
