package sim

import (
	"slices"
	"testing"

	engine "github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// This file plays three cases of an ordered epoch by hand, because random seeds do not reach them.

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

// commit makes the liars send the people all their frames for b.
func (s stage) commit(b *batch, people ...int) {
	for _, kind := range []protocol.Kind{protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack} {
		s.tell(kind, b, people...)
	}
}

// report returns a report that counts one slot of the sender of each batch.
func (s stage) report(batches ...*batch) agreement.Report {
	report := agreement.Report{Committed: make([]uint64, s.size)}
	for _, b := range batches {
		report.Committed[b.slot.Sender] = 1
	}
	return report
}

// back makes each liar propose the batches in a block, and support whatever the people say.
func (s stage) back(block uint64, batches []*batch, people ...int) {
	for _, a := range s.in.liars {
		s.in.proposed[liarsBlock{a.member(), block}] = s.report(batches...)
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
	s.back(1, []*batch{kept}, a, b, c)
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

// Two slots share a block. One member commits only the first, and is offered the votes for the slot one window beyond
// it. Another member does the same with the second. If they sent READY for those later slots, each of their logs would
// pause the slowest member before the READY that would let the other log go on. The slowest member would then need
// rule 8 to fetch those READYs. But they hold their READYs back, so the logs alone are enough.
//
// This takes 13 members. In a smaller group, the members that can echo the later slots are too few for the votes
// on those slots to come in both orders.
func TestTheWindowHidesNoVoteOfTheOpenBlock(t *testing.T) {
	const left, right, slowest = 6, 7, 8
	ahead := []int{0, 1, 2, 3, 4, 5}
	s := newStage(t, 13, 1)
	first, second := s.batch(9, 1), s.batch(10, 1)
	s.link(ahead, ahead...)
	s.commit(first, ahead...)
	s.commit(second, ahead...)
	s.back(1, []*batch{first, second}, ahead...)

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

	if s.abandon(0); len(s.replica(slowest).shown) < 2 {
		t.Error("the slowest member cannot catch up without repair")
	}
	if s.heal(); s.broken() {
		t.Error(s.checker.Violation())
	}
}

// The liars offer a member that is still in block 1 the votes for a slot one window beyond a slot of block 2. If that
// member sent its READY now, before its DONEs for block 1, its log would pause the slowest member until that had
// committed the slot of block 2. But in most logs, the votes for that slot come after the first statement of block 2.
// So the slowest member would need those DONEs to reach the votes, and the votes to reach the DONEs.
func TestTheWindowHidesNoStatementOfTheOpenBlock(t *testing.T) {
	const courier, misled, slowest = 4, 5, 6
	ahead := []int{0, 1, 2, 3}
	s := newStage(t, 10, 1)
	inBlock1, inBlock2, beyond := s.batch(7, 1), s.batch(8, 1), s.batch(8, 2)
	s.link(ahead, ahead...)
	s.commit(inBlock1, ahead...)
	s.back(1, []*batch{inBlock1}, ahead...)

	// All but member 0 speak in block 2 before they vote for its slot.
	clear(s.coalition.statements[:])
	opening := agreement.Bundle{Block: 2}
	opening.Add(agreement.Statement{Word: agreement.Propose, Subject: s.in.liars[0].member(), Report: s.report()})
	for _, person := range ahead[1:] {
		s.in.liars[0].speak(s.replica(person), opening.Encode())
	}
	s.rest()
	s.commit(inBlock2, ahead...)
	s.in.liars[0].speak(s.replica(0), opening.Encode())
	s.back(2, []*batch{inBlock2}, ahead...)
	s.tell(protocol.Init, beyond, ahead...)
	s.tell(protocol.Echo, beyond, ahead...)
	if s.replica(0).readied[beyond.slot] != beyond.Digest {
		t.Fatal("the script has gone astray: nobody votes for the later slot")
	}

	// The courier opens block 2, and finds the votes for the later slot before it has said anything in that block.
	// The misled member reads only the courier's log.
	s.faults.repair = 1
	for _, link := range [][2]int{{courier, 0}, {misled, courier}} {
		s.link(link[:1], link[1])
		for _, b := range []*batch{inBlock1, inBlock2, beyond} {
			s.tell(protocol.Ready, b, link[0])
		}
		s.link([]int{courier}, ahead...)
		s.back(1, []*batch{inBlock1}, courier)
	}

	if s.heal(); s.broken() || len(s.replica(slowest).shown) < 2 {
		t.Fatalf("the slowest member never catches up: %v", s.checker.Violation())
	}
}
