// Package check checks a simulated group against its promises. The simulator tells it only what an onlooker
// could see: what operators approved, what was signed and encrypted, whose shares were sent, and what was
// delivered. The package imports none of the code that it checks, and knows nothing of votes or barriers. The
// terms are those of package sim.
package check

import "fmt"

// A Promise is something that must hold in every run.
type Promise string

// The promises of one epoch's broadcast.
const (
	Agreement  Promise = "agreement" // all deliver the same batch in a slot
	Integrity  Promise = "integrity" // each slot once, in order, with what was sealed for it
	Order      Promise = "order"     // a batch follows all batches that anyone could read when it was sealed
	Progress   Promise = "progress"  // once the network heals, all deliver what was accepted or can be read
	Durability Promise = "durability"
	Memory     Promise = "memory"
	Blame      Promise = "blame"     // no correct member is reported as faulty
	Soundness  Promise = "soundness" // no error and no panic
)

// The promises that docs/epochs.md adds for changes of members.
const (
	Authority   Promise = "authority"
	OneEnd      Promise = "one end"
	NothingLost Promise = "nothing lost"
	NoHostage   Promise = "no hostage"
	ShutOut     Promise = "shut out"
	History     Promise = "history" // a newcomer's copy is true and whole
)

// A Violation is a broken promise.
type Violation struct {
	Promise Promise
	Detail  string
	Batches []*Batch // those that Detail names
}

func (v *Violation) Error() string { return string(v.Promise) + ": " + v.Detail }

// Seqs holds a number for each person. That is the person's last seq, unless a comment says otherwise.
type Seqs [People]uint64

// An Epoch is a member list, proposed or started.
type Epoch struct {
	Name      string
	Number    uint64
	Members   Set
	Threshold int // how many shares its key needs
	Parent    *Epoch
	Renewal   bool
	Ordered   bool

	certified, asked bool
	confirmers       Set

	successor *Epoch   // set when the first correct member finishes this epoch
	counted   []*Batch // all that any correct member has delivered in it
	seqs      Seqs     // each person's last seq when the epoch ended

	owed map[uint64][]*Batch // by block: the batches that all its correct proposers so far had committed
}

func (e *Epoch) String() string { return e.Name }

func (e *Epoch) quorum() int { return e.Members.Len() - (e.Members.Len()-1)/3 }

// Config describes a run.
type Config struct {
	Faulty    Set
	Window    uint64
	Cache     int
	Unordered bool // causal order is not promised
}

// A Checker keeps the first violation that it sees.
type Checker struct {
	cfg       Config
	violation *Violation

	latest      *Epoch
	batches     []*Batch
	known       []*Batch // in the order in which someone could first read them
	hasUnproven bool     // some copied batch was unproven, and later copies may inherit its position
	states      [People]personState
}

// A personState is what has been seen of one correct person since its disk was new.
type personState struct {
	approval approval
	epoch    *Epoch // the last epoch that it started
	since    uint64 // the number of the first epoch that it started
	finished bool
	proposed uint64 // its last slot in this epoch whose INIT has been sent
	slots    Seqs   // how many of each person's batches it has delivered in this epoch
	seqs     Seqs
	caughtUp int // it has all of known[:caughtUp]
	accepted []*Text
	uncopied uint64 // the highest index that it has yet to copy
}

// New returns the checker of a group that is about to start its first epoch.
func New(first *Epoch, cfg Config) *Checker {
	c := &Checker{cfg: cfg, latest: first}
	for person := range first.Members.All {
		c.states[person].epoch = first
	}
	return c
}

// Violation returns the first broken promise, or nil.
func (c *Checker) Violation() *Violation { return c.violation }

// Fail notes a broken promise.
func (c *Checker) Fail(p Promise, format string, args ...any) {
	if c.violation != nil {
		return
	}
	c.violation = &Violation{Promise: p, Detail: fmt.Sprintf(format, args...)}
	for _, arg := range args {
		if b, ok := arg.(*Batch); ok {
			c.violation.Batches = append(c.violation.Batches, b)
		}
	}
}

// Wiped notes that a person starts again with an empty disk.
func (c *Checker) Wiped(person int) {
	c.states[person] = personState{}
	for _, b := range c.batches {
		b.holders &^= Only(person)
	}
}

// Restarted checks what a correct member remembers of its epoch after a crash: its own last slot, and how
// many of each person's batches it has delivered.
func (c *Checker) Restarted(person int, proposed uint64, delivered Seqs) {
	switch a := &c.states[person]; {
	case proposed < a.proposed:
		c.Fail(Durability, "%d sent %d batches and remembers %d", person, a.proposed, proposed)
	case delivered != a.slots:
		c.Fail(Durability, "%d showed %v batches and remembers %v", person, a.slots, delivered)
	}
}

// Blamed notes that a correct person holds another to be faulty.
func (c *Checker) Blamed(person, accused int, reason string) {
	if !c.cfg.Faulty.Has(accused) {
		c.Fail(Blame, "%d blamed %d, which is correct: %s", person, accused, reason)
	}
}
