// Package protocol holds the rules of Byzantine causal reliable broadcast as a pure state machine. It has no
// I/O, clock, goroutine or cryptography of its own. Most applications should use package node, which drives
// this machine for them.
//
// A group has n members, of which up to f = ⌊(n−1)/3⌋ may be faulty. A sender puts each encrypted batch of
// messages in its next slot. Each member appends everything that it says to its own log, as frames, and reads
// every member's log in order. An INIT frame proposes a batch for a slot. ECHO and READY frames are votes for
// a batch. With enough votes a member commits the slot, which fixes the batch and its place in the order, and
// sends an ACK frame with its decryption share. With n−f shares it opens (decrypts) the batch, and then
// delivers it. In an epoch with a total order, the batch gets its place, and the member sends its share, only
// once the members have agreed on a block that holds the slot.
//
// The rules are in these files, numbered as in the manual's page on the protocol:
//
//	rules.go    1 ECHO, 2 READY, 3 commit
//	queue.go    4 open, 5 deliver
//	read.go     6 what is kept, 7 the window
//	repair.go   8 repair
//	closing.go  C1 stop and C5 finish, when the members change
//	barrier.go  the causal barrier, which decides when a vote is clear
//	order.go    O1 and O4, which replace the barrier and the closing in an ordered epoch
//
// The caller gives a [Machine] its input with Read, Propose, Opened, RepairCiphertext and RepairReady. It
// then calls Settle to run the rules, and Flush to collect the output.
package protocol

import (
	"cmp"
	"fmt"
	"math"
)

// These values are part of the protocol version, so all members must agree on them.
const (
	// Window is how many slots of one sender may be under way at once.
	Window = 16
	// MaxMembers is the size of the largest group.
	MaxMembers = 128
)

const defaultCache = 64

// Config describes one member's machine.
type Config struct {
	Members int // the size of the group
	Self    int // this member's number
	// Ordered says that the epoch has a total order. A committed slot then waits for [Machine.Order].
	Ordered bool

	// Window, if it is not zero, replaces the constant [Window]. All members must use the same value, so only
	// simulations set it.
	Window uint64
	// Cache is how many committed slots are kept in memory and opened at the same time, while they wait for
	// delivery. Further slots are loaded when they are needed. Zero means 64.
	Cache int

	// Load returns the value of the last flushed Record with that key, or nil if there is none.
	Load func(key []byte) ([]byte, error)
	// Share returns this member's decryption share for the ciphertext that the caller holds for a slot. It is
	// called only when that slot commits.
	Share func(Slot) (Share, error)
}

// A Machine is one member's protocol state. It is not safe for concurrent use. Its errors come only from
// Config.Load and Config.Share, never from a peer's input. After an error the machine must not be used again.
type Machine struct {
	cfg Config

	echoQuorum   int // any two sets of this size share a correct member
	readySupport int // f+1, which includes a correct member
	commitQuorum int // 2f+1, which includes readySupport correct members
	fastQuorum   int // echoQuorum+f, which includes echoQuorum correct members
	shareQuorum  int // n-f; such a set has a correct member in common with any ECHO quorum

	members []member
	queue   queue
	closing *closingState // nil until Stop

	due          []*tally // slots in which a rule may now apply
	barrierMoved bool     // the first ACK of some barrier is gone, so any vote may now be clear

	dirty         []*tally
	progressDirty bool
	output        Turn
}

// A member is what we know about one member of the group, both as a sender and as a voter.
type member struct {
	// How many of the member's slots we have committed, put in the delivery queue, and delivered. Always
	// delivered <= enqueued <= committed. Only in an ordered epoch can enqueued be less than committed.
	committed, enqueued, delivered uint64
	// open holds the tallies of the member's slots from committed+1 to committed+Window. The index is the
	// slot's number modulo Window.
	open    []*tally
	highest uint64 // an upper bound on the slot numbers in open
	// echoLimit is the member's last slot for which we may send an ECHO. It is not stored on disk.
	echoLimit uint64

	position uint64   // how many frames we have read from the member's log
	proposed uint64   // the highest slot for which we have read the member's INIT
	acked    []uint64 // by sender: the highest slot for which we have read the member's ACK
	ackTotal uint64   // the sum of acked
	extras   uint64   // how many of its frames were blank ACKs or statements
	barrier  barrier
	dirty    bool
}

// New restores a machine from its last flushed records, or returns a fresh machine if there are no records.
// The time that it takes depends on the size of the group, and not on the length of the history.
func New(cfg Config) (*Machine, error) {
	n := cfg.Members
	if n < 1 || n > MaxMembers || cfg.Self < 0 || cfg.Self >= n {
		return nil, fmt.Errorf("no member %d in a group of %d (groups have 1 to %d members)", cfg.Self, n, MaxMembers)
	}
	if cfg.Load == nil || cfg.Share == nil || cfg.Cache < 0 {
		return nil, fmt.Errorf("a machine needs Load, Share and a Cache that is not negative")
	}
	cfg.Window = cmp.Or(cfg.Window, Window)
	cfg.Cache = cmp.Or(cfg.Cache, defaultCache)
	f := (n - 1) / 3
	m := &Machine{
		cfg:          cfg,
		echoQuorum:   (n+f)/2 + 1,
		readySupport: f + 1,
		commitQuorum: 2*f + 1,
		fastQuorum:   (n+f)/2 + 1 + f,
		shareQuorum:  n - f,
		members:      make([]member, n),
		queue:        queue{cached: map[Slot]*tally{}},
	}
	for i := range m.members {
		m.members[i] = member{open: make([]*tally, cfg.Window), echoLimit: math.MaxUint64, acked: make([]uint64, n)}
	}
	if err := m.restore(); err != nil {
		return nil, fmt.Errorf("restoring protocol state: %w", err)
	}
	return m, nil
}

// Settle applies the rules until no rule has anything left to do. That may move the window forward, so
// afterwards the caller should try again to read any log that was paused.
func (m *Machine) Settle() error {
	if err := m.revealShares(); err != nil {
		return err
	}
	if err := m.deliver(); err != nil {
		return err
	}
	for len(m.due) > 0 {
		for i := 0; i < len(m.due); i++ { //nolint:intrange // commits make more slots due, so the list grows
			t := m.due[i]
			t.due = false
			if err := m.advance(t); err != nil {
				return err
			}
		}
		clear(m.due)
		m.due = m.due[:0]
		m.recountIfBarrierMoved()
	}
	return nil
}

// emit appends a frame to our own log, and counts it as we would count a peer's frame.
func (m *Machine) emit(t *tally, f Frame) {
	m.output.Frames = append(m.output.Frames, f)
	m.count(m.cfg.Self, f)
	m.recordIfFirst(t, m.cfg.Self, f)
}

// Progress tells how far one member has come, as seen from here.
type Progress struct {
	Position  uint64 // frames read from its log
	Proposed  uint64 // the highest slot for which we have read its INIT
	Committed uint64 // how many of its slots we have committed
	Delivered uint64 // how many of its slots we have delivered
}

// Progress returns how far the member with that number has come.
func (m *Machine) Progress(member int) Progress {
	p := &m.members[member]
	return Progress{Position: p.position, Proposed: p.proposed, Committed: p.committed, Delivered: p.delivered}
}

// Enqueued returns how many of a sender's slots have got their place in the order of delivery. In a causal epoch,
// those are the committed slots. In an ordered epoch, they are the slots within the cut.
func (m *Machine) Enqueued(sender int) uint64 { return m.members[sender].enqueued }

// Acked returns the highest slot of sender that voter has ACKed in its log.
func (m *Machine) Acked(voter, sender int) uint64 { return m.members[voter].acked[sender] }

// Stats measures what a machine holds in memory.
type Stats struct {
	OpenSlots    int    // uncommitted slots for which we have a frame
	BlockedVotes int    // votes in those slots that a causal barrier holds back
	PendingAcks  int    // ACKs in all causal barriers
	Queued       uint64 // slots in the delivery queue
	Cached       int    // committed, undelivered slots that are in memory
}

// Stats counts everything again on each call, so use it for reports and not on hot paths.
func (m *Machine) Stats() Stats {
	s := Stats{Queued: m.queue.length, Cached: len(m.queue.cached)}
	for voter := range m.members {
		s.PendingAcks += len(m.members[voter].barrier)
	}
	for t := range m.openTallies {
		s.OpenSlots++
		for voter := range m.members {
			for _, v := range [...]vote{t.echoes[voter], t.readies[voter]} {
				if v.inLog() && !m.isClear(voter, v) {
					s.BlockedVotes++
				}
			}
		}
	}
	return s
}
