// Package audit holds a run against the promises of the broadcast. It knows only what
// publishers were told and what readers were shown, and shares no code with the node.
package audit

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
)

type digest = [sha256.Size]byte

// A Auditor records one run. Only correct members may show messages or accept them. It
// is safe for concurrent use.
type Auditor struct {
	mu              sync.Mutex
	attempts        []*Attempt
	refs            map[digest]messageRef
	known           []uint64   // by sender, the highest seq shown anywhere
	histories       []*history // by member
	erased          []*history // what members had shown before they lost their disks
	lastSeqs        []lastSeq
	consumers       []*Consumer
	lastExternalSeq map[int]uint64 // by sender, the last seq whose content the ledger has not chosen
	broken          error          // the first promise that Show or Holds saw broken
}

// A history is what one member has shown from one disk.
type history struct {
	member  int
	entries []entry // by index
	epochs  []Epoch
	ended   bool // before the run did
}

// An messageRef is one message of an attempt.
type messageRef struct {
	attempt *Attempt
	part    uint64
}

// An entry is zero if the message was pruned before anyone read it.
type entry struct {
	messageRef
	seq uint64
}

// An Attempt is one call to publish. Its outcome is unknown until it is told one.
type Attempt struct {
	auditor *Auditor
	number  int
	sender  int
	count   uint64
	topic   string
	after   []uint64   // what had been shown anywhere before the call
	cause   messageRef // what a faulty sender had decrypted, if this is its answer

	first     uint64 // the seq that it was told, or zero
	refused   bool
	mayBeLost bool // its sender has since left or lost its disk
}

// A Message is what a reader was shown.
type Message struct {
	Index  uint64
	Sender int
	Seq    uint64
	Topic  string
	Data   []byte
}

// New returns an empty ledger for members numbered from 0.
func New(members int) *Auditor {
	l := &Auditor{refs: map[digest]messageRef{}, lastExternalSeq: map[int]uint64{}}
	for range members {
		l.Join()
	}
	return l
}

// Attempt returns count messages of size bytes, unlike any others, for sender to publish as
// one batch. They must be delivered after all that has been shown so far. Very short messages
// come out longer.
func (l *Auditor) Attempt(sender, count, size int) (*Attempt, [][]byte) {
	return l.AttemptOn("", sender, count, size)
}

// AttemptOn is like [Ledger.Attempt] for messages with a topic. A single message of size 0 is
// empty, and its topic gets an ending that tells it from others; see [Attempt.Topic].
func (l *Auditor) AttemptOn(topic string, sender, count, size int) (*Attempt, [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.add(&Attempt{sender: sender, count: uint64(count), topic: topic, after: slices.Clone(l.known)})
	payloads := make([][]byte, count)
	for part := range payloads {
		if topic != "" && count == 1 && size == 0 {
			a.topic = fmt.Sprintf("%s/%d", topic, a.number)
		} else {
			word := fmt.Appendf(nil, "%d.%d ", a.number, part)
			payloads[part] = bytes.Repeat(word, size/len(word)+1)[:max(size, len(word))]
		}
		l.refs[digestOf(a.topic, payloads[part])] = messageRef{a, uint64(part)}
	}
	return a, payloads
}

// AttemptOf is like [Ledger.Attempt] for one message of the caller's, which must be unlike any other.
func (l *Auditor) AttemptOf(sender int, data []byte) *Attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.add(&Attempt{sender: sender, count: 1, after: slices.Clone(l.known)})
	l.refs[digestOf("", data)] = messageRef{attempt: a}
	return a
}

func (l *Auditor) add(a *Attempt) *Attempt {
	l.attempts = append(l.attempts, a)
	a.auditor, a.number = l, len(l.attempts)
	return a
}

func digestOf(topic string, data []byte) digest {
	if len(data) == 0 {
		return sha256.Sum256([]byte(topic))
	}
	return sha256.Sum256(data)
}

// Topic returns the topic to publish on.
func (a *Attempt) Topic() string { return a.topic }

// Accepted records the seq that the publisher was told for the first message. A publisher that
// repeats the call with an idempotency key must be told the same.
func (a *Attempt) Accepted(first uint64) {
	l := a.auditor
	l.mu.Lock()
	defer l.mu.Unlock()
	if a.first > 0 && a.first != first {
		l.violate("sent twice: member %d was told seq %d, and seq %d for a repeat", a.sender, a.first, first)
	} else if first <= l.lastExternalSeq[a.sender] {
		l.violate("reused: member %d was told seq %d, which it had before the run", a.sender, first)
	}
	a.first = first
}

// Refused records that the publisher was told that nothing was sent.
func (a *Attempt) Refused() {
	a.auditor.mu.Lock()
	defer a.auditor.mu.Unlock()
	a.refused = true
}

// Show records what a member showed. It may show an index any number of times.
func (l *Auditor) Show(member int, m Message) {
	sum := digestOf(m.Topic, m.Data)
	l.mu.Lock()
	defer l.mu.Unlock()
	e, genuine := l.identify(sum, m)
	switch history := l.histories[member].entries; {
	case !genuine:
		l.violate("forged: member %d shows at index %d what member %d never published as seq %d", member, m.Index, m.Sender, m.Seq)
	case m.Index == 0 || m.Index > uint64(len(history))+1:
		l.violate("gap: member %d shows index %d after %d", member, m.Index, len(history))
	case m.Index > uint64(len(history)):
		l.histories[member].entries = append(history, e)
	case history[m.Index-1] == entry{}: // a crash has undone the pruning
		history[m.Index-1] = e
	case history[m.Index-1] != e:
		l.violate("moved: member %d shows another message at index %d than it did before", member, m.Index)
	}
}

// identify finds the attempt that a shown message is from. Later attempts must come after it.
func (l *Auditor) identify(sum digest, m Message) (e entry, genuine bool) {
	e = entry{l.refs[sum], m.Seq}
	if (e.attempt == nil || e.attempt.sender != m.Sender) && m.Seq <= l.lastExternalSeq[m.Sender] {
		e.messageRef = l.adopt(sum, m)
	}
	if e.attempt == nil || e.attempt.sender != m.Sender || e.attempt.topic != m.Topic || m.Seq <= e.part {
		return e, false
	}
	l.known[m.Sender] = max(l.known[m.Sender], m.Seq)
	return e, true
}

// Holds records that a member says it keeps the messages from index oldest to last.
// The member must not have shown any since it said so.
func (l *Auditor) Holds(member int, oldest, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.histories[member]
	if shown := uint64(len(h.entries)); last < shown {
		l.violate("forgotten: member %d has shown %d messages, and now has %d", member, shown, last)
	}
	for uint64(len(h.entries))+1 < oldest {
		h.entries = append(h.entries, entry{})
	}
}

// Next returns the first index that a member has not shown.
func (l *Auditor) Next(member int) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return uint64(len(l.histories[member].entries)) + 1
}

func (l *Auditor) violate(format string, args ...any) {
	if l.broken == nil {
		l.broken = fmt.Errorf(format, args...)
	}
}

// Err returns the first broken promise that is plain before the run has ended.
func (l *Auditor) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.broken
}
