// Package audit checks a run of a group against the promises of the broadcast. It knows only what publishers
// were told and what readers were given, and shares no code with the node.
//
// A test records each call to publish as an [Attempt]. A member "shows" a message when it gives the message
// to a reader, and the test records that with [Auditor.Show]. At the end, [Auditor.Check] looks for lost,
// repeated, forged and misordered messages.
package audit

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
)

type digest = [sha256.Size]byte

// An Auditor records one run. Record only what correct members have shown or accepted. An Auditor is safe for
// concurrent use.
type Auditor struct {
	mu              sync.Mutex
	attempts        []*Attempt
	refs            map[digest]messageRef
	known           []uint64   // by sender, the highest seq shown anywhere
	histories       []*history // by member
	erased          []*history // what members had shown before they lost their disks
	lastSeqs        []lastSeq
	consumers       []*Consumer
	lastExternalSeq map[int]uint64 // by sender, the last seq whose content did not come from the auditor
	broken          error          // the first violation that was found before Check
}

// A history is what one member has shown from one disk.
type history struct {
	member  int
	entries []entry // by index
	epochs  []Epoch
	ended   bool // the member left or lost its disk before the run ended
	// lostPower is set from a power cut until the member again has all that it had shown. Meanwhile, it is no
	// violation that the member lacks its last deliveries.
	lostPower bool
}

// A messageRef identifies one message: its attempt, and its position in that attempt.
type messageRef struct {
	attempt *Attempt
	part    uint64
}

// An entry is one shown message. It is zero if the message was pruned before anyone read it.
type entry struct {
	messageRef
	seq uint64
}

// An Attempt is one call to publish. Its outcome counts as unknown until Accepted or Refused is called.
type Attempt struct {
	auditor *Auditor
	number  int
	sender  int
	count   uint64
	topic   string
	after   []uint64   // by sender, the highest seq shown anywhere before the call
	cause   messageRef // if this is a faulty sender's answer, the message that it had decrypted

	first     uint64 // the seq that the publisher was told, or zero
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

// New returns an auditor for that many members, which are numbered from 0.
func New(members int) *Auditor {
	l := &Auditor{refs: map[digest]messageRef{}, lastExternalSeq: map[int]uint64{}}
	for range members {
		l.Join()
	}
	return l
}

// Attempt returns count unique messages of size bytes, for sender to publish as one batch. They must be
// delivered after everything that has been shown so far. If size is too small to make a message unique, the
// message is longer.
func (l *Auditor) Attempt(sender, count, size int) (*Attempt, [][]byte) {
	return l.AttemptOn("", sender, count, size)
}

// AttemptOn is like [Auditor.Attempt] for messages with a topic. If count is 1 and size is 0, the message is
// left empty. The auditor then adds a unique suffix to the topic, by which it recognizes the message; see
// [Attempt.Topic].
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

// AttemptOf is like [Auditor.Attempt] for one message that the caller supplies. Its data must differ from
// that of every other message.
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

// Accepted records the seq that the publisher was told for the first message. If the publisher repeats the
// call with an idempotency key, it must be told the same seq.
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

// Show records that a member gave a message to a reader. A member may show the same index any number of
// times.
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
	case history[m.Index-1] == entry{}: // the message was pruned, and a crash has undone the pruning
		history[m.Index-1] = e
	case history[m.Index-1] != e:
		l.violate("moved: member %d shows another message at index %d than it did before", member, m.Index)
	}
}

// identify finds the attempt from which a shown message comes. It also records that later attempts must be
// delivered after that message.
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

// Holds records that a member says it keeps the messages from index oldest to last. Call it before recording
// any message that the member has shown since it said so.
func (l *Auditor) Holds(member int, oldest, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.histories[member]
	if shown := uint64(len(h.entries)); last >= shown {
		h.lostPower = false
	} else if !h.lostPower {
		l.violate("forgotten: member %d has shown %d messages, and now has %d", member, shown, last)
	}
	for uint64(len(h.entries))+1 < oldest {
		h.entries = append(h.entries, entry{})
	}
}

// LostPower records a power cut at a member. The cut may take back the member's last deliveries, which the
// member must then make again at the same indexes.
func (l *Auditor) LostPower(member int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.histories[member].lostPower = true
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

// Err returns the first violation that can be seen before the run has ended, or nil.
func (l *Auditor) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.broken
}
