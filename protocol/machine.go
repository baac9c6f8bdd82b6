// Package protocol holds the rules of Byzantine causal reliable broadcast as a
// pure state machine, with no I/O, clock, goroutine or cryptography of its own.
//
// Each member writes all that it says into one append-only log, and reads every
// member's log in order. The rules, numbered as in docs/protocol.md, are here:
//
//	rules.go    1 ECHO, 2 READY, 3 commit
//	queue.go    4 open, 5 deliver
//	read.go     6 what is kept, 7 the window
//	repair.go   8 repair
//	closing.go   C1 stop and C5 finish, when the members change
//	barrier.go  the causal barrier, which decides when a vote is clear
//
// A caller feeds a [Machine] with Read, Propose, Opened and the two Repair
// methods, lets the rules run with Settle, and collects the result with Flush.
// Most applications want package node instead, which does all that.
package protocol

import (
	"cmp"
	"fmt"
	"math"
)

// These values belong to the protocol version.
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

	// Window replaces the constant of that name if it is not zero. All members
	// must agree on it, so only simulations set it.
	Window uint64
	// Cache is how many committed slots are opened at once, and stay in memory
	// while they wait for delivery. The rest are loaded on demand. Zero is 64.
	Cache int

	// Load returns the value last flushed under key, or nil if there is none.
	Load func(key []byte) ([]byte, error)
	// Share returns this member's decryption share for the ciphertext that it
	// holds for a slot. It is called only as that slot commits.
	Share func(Slot) (Share, error)
}

// A Machine is one member's protocol state. It is not safe for concurrent use.
// Its errors come only from Config.Load and Config.Share, never from a peer, and
// after one the machine must be dropped.
type Machine struct {
	cfg Config

	echoQuorum   int // any two such sets share a correct member
	readySupport int // includes a correct member
	commitQuorum int // includes readySupport correct members
	fastQuorum   int // includes echoQuorum correct members
	shareQuorum  int // its correct members meet those of any echoQuorum

	members []member
	queue   queue
	closing *closingState // nil until Stop

	due          []*tally // slots in which a rule may now apply
	barrierMoved bool     // a vote in any slot may have become clear

	dirty         []*tally
	progressDirty bool
	output        Turn
}

// A member is what we know of one member, as a sender and as a voter.
type member struct {
	// delivered <= committed; both count its slots here.
	committed, delivered uint64
	// open holds its slots committed+1 to committed+Window, by number mod Window.
	open    []*tally
	highest uint64 // no later slot is in open
	// echoLimit is its last slot that we may ECHO. It is not stored.
	echoLimit uint64

	position uint64   // frames read from its log
	proposed uint64   // the highest INIT among them
	acked    []uint64 // the highest ACK among them, for each sender
	ackTotal uint64   // the sum of acked
	blanks   uint64   // how many of its ACKs were blank
	barrier  barrier
	dirty    bool
}

// New returns the machine as its last flushed records left it, or a fresh one if
// there are none. Its cost depends on the size of the group, not on history.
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

// Settle applies the rules until none has anything left to do. It may move the
// window, so a paused log is worth reading again afterwards.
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

// emit appends a frame to our own log, and reads it as we would anyone's.
func (m *Machine) emit(t *tally, f Frame) {
	m.output.Frames = append(m.output.Frames, f)
	m.count(m.cfg.Self, f)
	m.recordIfFirst(t, m.cfg.Self, f)
}

// Progress tells how far one member has come, as seen from here.
type Progress struct {
	Position  uint64 // frames read from its log
	Proposed  uint64 // its highest INIT that we have read
	Committed uint64 // its slots that we have committed
	Delivered uint64 // its slots that we have delivered
}

// Progress reports on one member.
func (m *Machine) Progress(member int) Progress {
	p := &m.members[member]
	return Progress{Position: p.position, Proposed: p.proposed, Committed: p.committed, Delivered: p.delivered}
}

// Acked returns the highest slot of sender that voter has ACKed in its log.
func (m *Machine) Acked(voter, sender int) uint64 { return m.members[voter].acked[sender] }

// Stats measures what a machine holds in memory.
type Stats struct {
	OpenSlots    int    // uncommitted slots that something is known of
	BlockedVotes int    // votes in them that are not clear
	PendingAcks  int    // entries in all barriers
	Queued       uint64 // slots committed and not delivered
	Cached       int    // those of them that are in memory
}

// Stats counts afresh on each call, so it is for reports, not for hot paths.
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
