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

// A Ledger records one run. Only correct members may show messages or accept them. It
// is safe for concurrent use.
type Ledger struct {
	mu        sync.Mutex
	attempts  []*Attempt
	origins   map[digest]origin
	known     []uint64   // by sender, the highest seq shown anywhere
	histories []*history // by member
	erased    []*history // what members had shown before they lost their disks
	lastSeqs  []lastSeq
	broken    error // the first promise that Show or Holds saw broken
}

// A history is what one member has shown from one disk.
type history struct {
	member  int
	entries []entry // by index
	epochs  []Epoch
	ended   bool // before the run did
}

// An origin is one message of an attempt.
type origin struct {
	attempt *Attempt
	part    uint64
}

// An entry is zero if the message was pruned before anyone read it.
type entry struct {
	origin
	seq uint64
}

// An Attempt is one call to publish. Its outcome is unknown until it is told one.
type Attempt struct {
	ledger *Ledger
	number int
	sender int
	count  uint64
	after  []uint64 // what had been shown anywhere before the call

	first    uint64 // the seq that it was told, or zero
	refused  bool
	mayLapse bool // its sender has since left or lost its disk
}

// A Message is what a reader was shown.
type Message struct {
	Index  uint64
	Sender int
	Seq    uint64
	Data   []byte
}

// New returns an empty ledger for members numbered from 0.
func New(members int) *Ledger {
	l := &Ledger{origins: map[digest]origin{}}
	for range members {
		l.Join()
	}
	return l
}

// Attempt returns count messages of about size bytes, unlike any others, for sender
// to publish as one batch. They must be delivered after all that has been shown so far.
func (l *Ledger) Attempt(sender, count, size int) (*Attempt, [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := &Attempt{ledger: l, number: len(l.attempts) + 1, sender: sender, count: uint64(count), after: slices.Clone(l.known)}
	l.attempts = append(l.attempts, a)
	payloads := make([][]byte, count)
	for part := range payloads {
		word := fmt.Appendf(nil, "%d.%d ", a.number, part)
		payloads[part] = bytes.Repeat(word, size/len(word)+1)
		l.origins[sha256.Sum256(payloads[part])] = origin{a, uint64(part)}
	}
	return a, payloads
}

// Accepted records the seq that the publisher was told for the first message.
func (a *Attempt) Accepted(first uint64) {
	a.ledger.mu.Lock()
	defer a.ledger.mu.Unlock()
	a.first = first
}

// Refused records that the publisher was told that nothing was sent.
func (a *Attempt) Refused() {
	a.ledger.mu.Lock()
	defer a.ledger.mu.Unlock()
	a.refused = true
}

// Show records what a member showed. It may show an index any number of times.
func (l *Ledger) Show(member int, m Message) {
	sum := sha256.Sum256(m.Data)
	l.mu.Lock()
	defer l.mu.Unlock()
	e, history := entry{l.origins[sum], m.Seq}, l.histories[member].entries
	switch {
	case e.attempt == nil || e.attempt.sender != m.Sender || m.Seq <= e.part:
		l.breach("forged: member %d shows at index %d what member %d never published as seq %d", member, m.Index, m.Sender, m.Seq)
		return
	case m.Index == 0 || m.Index > uint64(len(history))+1:
		l.breach("gap: member %d shows index %d after %d", member, m.Index, len(history))
		return
	case m.Index > uint64(len(history)):
		l.histories[member].entries = append(history, e)
	case history[m.Index-1] != e:
		l.breach("moved: member %d shows another message at index %d than it did before", member, m.Index)
		return
	}
	l.known[m.Sender] = max(l.known[m.Sender], m.Seq)
}

// Holds records that a member says it keeps the messages from index oldest to last.
// The member must not have shown any since it said so.
func (l *Ledger) Holds(member int, oldest, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.histories[member]
	if shown := uint64(len(h.entries)); last < shown {
		l.breach("forgotten: member %d has shown %d messages, and now has %d", member, shown, last)
	}
	for uint64(len(h.entries))+1 < oldest {
		h.entries = append(h.entries, entry{})
	}
}

// Next returns the first index that a member has not shown.
func (l *Ledger) Next(member int) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return uint64(len(l.histories[member].entries)) + 1
}

func (l *Ledger) breach(format string, args ...any) {
	if l.broken == nil {
		l.broken = fmt.Errorf(format, args...)
	}
}

// Err returns the first broken promise that is plain before the run has ended.
func (l *Ledger) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.broken
}
