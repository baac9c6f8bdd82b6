package audit

import (
	"fmt"
	"maps"
)

// A Consumer is a reader that resumes from a cursor, at any member, and may select only some topics.
type Consumer struct {
	auditor *Auditor
	start   map[int]uint64
	selects func(topic string) bool
	entries []entry
	indexes []uint64 // of those entries
	// bySender means that the order between senders is the word of a source that may lie.
	bySender bool
}

// Consumer adds a reader whose cursor starts with the given seqs, by sender.
func (l *Auditor) Consumer(start map[int]uint64, selects func(topic string) bool) *Consumer {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := &Consumer{auditor: l, start: start, selects: selects}
	l.consumers = append(l.consumers, c)
	return c
}

// VerifyingConsumer is like [Auditor.Consumer], but in a causal epoch only each sender's own messages must come in
// order. The Index of each message that it reads is the proven one, which must be 0 in a causal epoch.
func (l *Auditor) VerifyingConsumer(start map[int]uint64, selects func(topic string) bool) *Consumer {
	c := l.Consumer(start, selects)
	l.mu.Lock()
	defer l.mu.Unlock()
	c.bySender = true
	return c
}

// Read records the consumer's next message.
func (c *Consumer) Read(m Message) {
	sum, l := digestOf(m.Topic, m.Data), c.auditor
	l.mu.Lock()
	defer l.mu.Unlock()
	e, genuine := l.identify(sum, m)
	switch {
	case !genuine:
		l.violate("forged: a consumer reads what member %d never published as seq %d", m.Sender, m.Seq)
	case !c.selects(m.Topic) || m.Seq <= c.start[m.Sender]:
		l.violate("unwanted: a consumer reads seq %d of member %d, on the topic %q", m.Seq, m.Sender, m.Topic)
	default:
		c.entries, c.indexes = append(c.entries, e), append(c.indexes, m.Index)
	}
}

// check fails if the consumer has read messages out of order, or has missed a selected message that is a
// cause of one that it read.
func (c *Consumer) check(firsts map[*Attempt]uint64) error {
	if _, err := checkOrder(c.entries, len(c.auditor.known)); err != nil && !c.bySender {
		return err
	}
	reached, read := maps.Clone(c.start), map[entry]bool{}
	for _, e := range c.entries {
		if c.bySender && e.seq <= reached[e.attempt.sender] {
			return fmt.Errorf("repeated or out of order: a consumer reads seq %d of member %d too late", e.seq, e.attempt.sender)
		}
		read[e], reached[e.attempt.sender] = true, max(reached[e.attempt.sender], e.seq)
		if c.bySender {
			continue
		}
		for sender, seq := range e.attempt.after {
			reached[sender] = max(reached[sender], seq)
		}
	}
	for a, first := range firsts {
		for part := range a.count {
			seq := first + part
			if seq > c.start[a.sender] && seq <= reached[a.sender] && c.selects(a.topic) && !read[entry{messageRef{a, part}, seq}] {
				return fmt.Errorf("gap: seq %d of member %d was passed over", seq, a.sender)
			}
		}
	}
	return nil
}
