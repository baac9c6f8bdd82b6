// Package judge holds a group whose members change to its promises. It is told only what
// an onlooker could see: what operators approved, what was signed, whose shares left and
// what was shown. It imports none of the code that it judges.
package judge

import (
	"fmt"
	"math/bits"
)

// A Promise is something that must hold in every run.
type Promise string

// The six promises of docs/epochs.md, and two more.
const (
	Authority   Promise = "authority"
	OneEnd      Promise = "one end"
	NothingLost Promise = "nothing lost"
	Order       Promise = "order"
	NoHostage   Promise = "no hostage"
	ShutOut     Promise = "shut out"
	History     Promise = "history"   // a newcomer's copy is true and whole
	Soundness   Promise = "soundness" // no error, no panic, and no correct member blamed
)

// A Violation is a broken promise.
type Violation struct {
	Promise Promise
	Detail  string
}

func (v *Violation) Error() string { return string(v.Promise) + ": " + v.Detail }

// People is how many peer IDs a run may use. A person is a number below it.
const People = 32

// A Set holds people.
type Set uint32

// Only returns the set of one person.
func Only(person int) Set { return 1 << person }

// Has reports whether the person is in the set.
func (s Set) Has(person int) bool { return s&Only(person) != 0 }

// Len counts the set.
func (s Set) Len() int { return bits.OnesCount32(uint32(s)) }

// All yields the set in rising order.
func (s Set) All(yield func(person int) bool) {
	for s != 0 && yield(bits.TrailingZeros32(uint32(s))) {
		s &= s - 1
	}
}

func (s Set) String() string {
	var people []int
	for person := range s.All {
		people = append(people, person)
	}
	return fmt.Sprint(people)
}

// Seqs holds each person's last seq.
type Seqs [People]uint64

// An Epoch is a member list, proposed or started.
type Epoch struct {
	Name    string
	Number  uint64
	Members Set
	Parent  *Epoch
	Renewal bool

	certified, asked bool
	confirmers       Set

	successor *Epoch   // from when the first correct member finishes it
	counted   []*Batch // all that any correct member has delivered in it
	seqs      Seqs     // as it ended
}

func (e *Epoch) String() string { return e.Name }

func (e *Epoch) faults() int { return (e.Members.Len() - 1) / 3 }
func (e *Epoch) quorum() int { return e.Members.Len() - e.faults() }

// A Judge keeps the first violation that it sees.
type Judge struct {
	faulty    Set
	violation *Violation

	latest   *Epoch
	batches  []*Batch
	known    []*Batch // in the order in which someone could first read them
	bent     bool     // a step of some copy was unproven, which later copies may inherit
	accounts [People]account
}

// An account is what has been seen of one correct person since its disk was new.
type account struct {
	approval approval
	epoch    *Epoch // the last that it started
	since    uint64 // and the number of the first
	finished bool
	seqs     Seqs
	caughtUp int // it has all of known[:caughtUp]
	accepted []*Text
	uncopied uint64 // the highest index that it has yet to fill
}

// New returns the judge of a group that is about to start its first epoch.
func New(first *Epoch, faulty Set) *Judge {
	j := &Judge{faulty: faulty, latest: first}
	for person := range first.Members.All {
		j.accounts[person].epoch = first
	}
	return j
}

// Violation returns the first broken promise, or nil.
func (j *Judge) Violation() *Violation { return j.violation }

// Fail notes a broken promise.
func (j *Judge) Fail(p Promise, format string, args ...any) {
	if j.violation == nil {
		j.violation = &Violation{p, fmt.Sprintf(format, args...)}
	}
}

// Wiped notes that a person starts again with an empty disk.
func (j *Judge) Wiped(person int) {
	j.accounts[person] = account{}
	for _, b := range j.batches {
		b.holders &^= Only(person)
	}
}

// Blamed notes that a correct person holds another to be faulty.
func (j *Judge) Blamed(person, accused int, reason string) {
	if !j.faulty.Has(accused) {
		j.Fail(Soundness, "%d blamed %d, which is correct: %s", person, accused, reason)
	}
}
