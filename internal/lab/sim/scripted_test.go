package sim

import (
	"slices"
	"testing"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// This file plays two cases of an ordered epoch by hand, because random seeds do not reach them.

// A stage is a world in which nothing happens unless the test says so. At first no correct member reads another's
// log, the liars say nothing, and requests for repair go unanswered.
type stage struct {
	*world
	*testing.T
	in *epoch
}

// newStage starts an ordered group whose last f people are faulty.
func newStage(t *testing.T, size int, window uint64) stage {
	s := scenario{size: size, window: window, cache: 64, order: keys.TotalOrder}
	w := newWorld(s.with(frontRunRole, only(size)-only(size-s.tolerated())), nil)
	w.coalition.active, w.faults.repair = true, 0
	for person := range size {
		w.faults.stalled[logs][person] = ^w.faulty
	}
	w.advanceUntilIdle()
	return stage{w, t, w.latest}
}

func (s stage) replica(person int) *replica { return s.nodes[person].replica() }

// batch returns a batch of a liar, which only the people who are told of it ever see.
func (s stage) batch(liar int, number uint64) *batch {
	member := s.in.memberOf(liar)
	return baseAdversary{s.world, s.in, member}.seal(protocol.Slot{Sender: member, Number: number}, wellFormed)
}

// tell makes all liars send one kind of frame for b to each of the people, and then lets the group come to rest.
func (s stage) tell(kind protocol.Kind, b *batch, people ...int) {
	for _, person := range people {
		s.coalition.sendOnce(s.replica(person), kind, b)
	}
	s.rest()
}

// link lets each of the readers read the logs of the writers, from now on.
func (s stage) link(readers []int, writers ...int) {
	for _, reader := range readers {
		for _, writer := range writers {
			s.faults.stalled[logs][reader] &^= only(writer)
		}
	}
	s.rest()
}

// backInBlock1 makes each liar propose the batches in block 1, and support whatever the people say.
func (s stage) backInBlock1(batches []*batch, people ...int) {
	report := agreement.Report{Committed: make([]uint64, s.size)}
	for _, b := range batches {
		report.Committed[b.slot.Sender] = b.Slot
	}
	for _, a := range s.in.liars {
		s.in.proposed[liarsBlock{a.member(), 1}] = report
	}
	for _, person := range people {
		s.coalition.statements[person] = helpful
	}
	s.rest()
}

// abandon silences the liars, and lets all correct members read each other's logs.
func (s stage) abandon(repair float64) {
	s.faults, s.coalition.strategy = healed(), strategy{}
	s.faults.repair = repair
	s.rest()
}

func (s stage) rest() {
	if s.advanceUntilIdle(); s.broken() {
		s.Fatal(s.checker.Violation())
	}
}

func (s stage) requireCommitted(b *batch, people ...int) {
	s.Helper()
	for person := range (s.in.Members &^ s.faulty).All {
		if has := s.replica(person).progress(b.slot.Sender).Committed >= b.Slot; has != slices.Contains(people, person) {
			s.Fatalf("the script has gone astray: it is %v that %d has committed %v", has, person, b)
		}
	}
}

// Two members commit a slot that turns out to be void, and afterwards vote for a slot within the cut. The slowest
// member can never commit the void slot, because another member has left the epoch without voting for it. If the
// ACKs for the void slot blocked the later votes, as they do in a causal epoch, the slowest member could not commit
// the slot within the cut either. It would then never settle the last block, and never learn what is void.
func TestAVoidSlotDoesNotHoldUpTheLastBlock(t *testing.T) {
	const a, b, c, d, slowest = 0, 1, 2, 3, 4
	s := newStage(t, 7, protocol.Window)
	next := s.newEpoch(s.in, s.in.Members, 0)
	s.checker.Certified(next.Epoch)
	for person := range slowest + 1 { // everyone proposes now, and so nobody counts the void slot
		s.checker.Approved(person, next.Epoch, s.now)
		s.checker.Confirmed(person, next.Epoch, s.now)
		s.replica(person).handle(engine.ApprovalCert{Successor: next.group.ID()})
	}
	kept, void := s.batch(5, 1), s.batch(6, 1)
	s.tell(protocol.Init, kept, a, b, c, d)
	s.tell(protocol.Init, void, a, b, c)
	s.link([]int{a, b, c}, a, b, c)
	s.tell(protocol.Echo, void, a, b, c)
	s.tell(protocol.Ready, void, a, b)
	s.requireCommitted(void, a, b)

	s.link([]int{d}, a, c) // two READYs for the void slot are too few for d to send its own
	s.tell(protocol.Echo, kept, a, b, c, d)
	s.tell(protocol.Ready, kept, a, b, c, d)
	s.requireCommitted(kept, a, b, c, d)
	s.backInBlock1([]*batch{kept}, a, b, c)
	for _, liar := range s.in.liars {
		for _, bundle := range s.replica(a).bundles {
			liar.speak(s.replica(d), bundle.Encode())
		}
	}
	if s.rest(); !s.replica(d).stopped {
		t.Fatal("the script has gone astray: the last block is not settled")
	}

	s.abandon(1)
	s.requireCommitted(void, a, b)
	for person := range slowest + 1 {
		if r := s.replica(person); !r.finished || !slices.Equal(r.shown, []*batch{kept}) {
			t.Errorf("%d never finishes the epoch, having delivered %v", person, r.shown)
		}
	}
}

// Two slots share a block. One member commits only the first, and votes for the slot a window beyond it before it
// votes for the second. Another member does the same the other way round. The slowest member needs the READYs of
// both members for both slots, and each of the two logs pauses before the READY that would let the other go on.
//
// This takes 13 members. In a smaller group, the members that can echo the later slots are too few for the votes
// on those slots to come in both orders.
func TestASlowMemberNeedsTheReadiesThatRepairFetches(t *testing.T) {
	const left, right, slowest = 6, 7, 8
	ahead := []int{0, 1, 2, 3, 4, 5}
	s := newStage(t, 13, 1)
	first, second := s.batch(9, 1), s.batch(10, 1)
	s.link(ahead, ahead...)
	for _, kind := range []protocol.Kind{protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack} {
		s.tell(kind, first, ahead...)
		s.tell(kind, second, ahead...)
	}
	s.backInBlock1([]*batch{first, second}, ahead...)

	for _, wing := range []struct {
		member, guide int // the guide is the only one to send READY for the later slot
		early, late   *batch
	}{{left, 0, first, s.batch(9, 2)}, {right, 1, second, s.batch(10, 2)}} {
		s.tell(protocol.Init, wing.late, wing.guide, 2, 3, 4, 5)
		s.tell(protocol.Echo, wing.late, wing.guide)
		s.link([]int{wing.member}, wing.guide, 2, 3, 4)
		s.tell(protocol.Init, wing.early, left, right, slowest) // nobody lacks a ciphertext
		s.tell(protocol.Ready, wing.early, wing.member)
		s.tell(protocol.Ready, wing.late, wing.member)
	}
	s.requireCommitted(first, append(ahead, left)...)
	s.requireCommitted(second, append(ahead, right)...)

	s.abandon(0) // without repair, all but the slowest member catch up
	s.requireCommitted(first, append(ahead, left, right)...)
	s.requireCommitted(second, append(ahead, left, right)...)
	if s.heal(); s.broken() || len(s.replica(slowest).shown) < 2 {
		t.Fatalf("the slowest member never catches up: %v", s.checker.Violation())
	}
}
