package sim

import (
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A world is one run.
type world struct {
	scenario
	rng
	checker   *check.Checker
	codec     *change.Codec
	faults    faults
	coalition coalition
	now       time.Time

	nodes       [check.People]*node // the correct people
	present     []*node             // those of them that exist, and any twins
	used        set                 // all whom any epoch or proposal lists
	everMembers set                 // all who have been members
	dead        set
	switchedOff set // released, and switched off
	laggards    set // who stay deaf, over several phases,
	lagging     channel

	epochs   map[keys.GroupID]*epoch
	all      []*epoch // in the order of their making
	adopted  []*epoch // those that have won, by number
	latest   *epoch
	restedIn uint64 // the latest epoch at the last calm; nobody needs an earlier one
	texts    []*check.Text
	batches  map[protocol.Digest]*batch
	sealed   int // how many batches there are, counting copies

	// activity rises with everything that happens only a finite number of times. So it leaves
	// out timers and requests for repair, which go on for as long as a liar's slot stays open.
	activity               int
	step, phases, sessions int
	counts                 counts
	trace                  *trace
}

// An epoch is what the world knows of a member list, proposed or started.
type epoch struct {
	*check.Epoch
	*file
	parent, successor *epoch
	outcome           *membership.History // of its parent, once a member has it

	// While it is proposed.
	dealers      set
	signers      map[dealings]set
	key          dealings
	certified    bool
	confirmed    set // by these correct members, in notices
	approvalCert map[int]change.Signature

	// Once it has won.
	replicas   []*replica // by member; nil for one that is faulty, or has no data of the epoch
	liars      []adversary
	lost       set                 // members whose share is gone
	offers     [][][]*batch        // by sender and slot: the rival batches that the coalition knows
	stops      []*agreement.Report // the liars'
	proposals  []*epoch
	renewal    *epoch
	preferred  *epoch // the last that operators proposed, or else the renewal
	unasked    set    // whose operators have yet to approve that
	invited    set    // by any proposal
	stoppedFor *epoch
}

func (e *epoch) size() int               { return len(e.people) }
func (e *epoch) memberOf(person int) int { return slices.Index(e.people, person) }

// Group makes an epoch stand for a member's key files.
func (e *epoch) Group() *keys.Group { return e.group }

// play runs a scenario. Safety is checked all along, and progress in each calm.
func play(s scenario, t *trace) (w *world) {
	w = &world{
		scenario: s, rng: newRNG(s.seed, 1), codec: new(change.Codec), faults: healed(), now: time.Unix(1e9, 0),
		epochs: map[keys.GroupID]*epoch{}, batches: map[protocol.Digest]*batch{}, trace: t,
	}
	w.coalition = coalition{w: w, told: map[[2]int]*sentNotice{}}
	first := w.newEpoch(nil, only(s.size)-1, 0)
	first.outcome = membership.New(first.group)
	w.checker = check.New(first.Epoch, check.Config{Faulty: s.faulty, Window: s.window, Cache: s.cache, Unordered: s.rules != bcrb})
	w.open(first)
	for person := range (first.Members &^ s.faulty).All {
		first.replicas[first.memberOf(person)] = w.node(person).found(first)
	}
	w.countIf(s.real, countReal)
	defer func() {
		if cause := recover(); cause != nil {
			w.checker.Fail(check.Soundness, "panic: %v\n%s", cause, debug.Stack())
		}
	}()
	if s.changes > 0 {
		w.playChanges()
	} else {
		w.playFixed()
	}
	return w
}

func (w *world) broken() bool { return w.checker.Violation() != nil }

func (w *world) tick() { w.step, w.now = w.step+1, w.now.Add(w.faults.tick) }

// pass makes the clock jump.
func (w *world) pass(d time.Duration) {
	w.note("%v passes", d)
	w.now = w.now.Add(d)
}

func (w *world) node(person int) *node {
	if w.nodes[person] == nil {
		w.nodes[person] = w.addNode(person)
	}
	return w.nodes[person]
}

func (w *world) addNode(person int) *node {
	n := &node{w: w, id: person, diskGeneration: 1}
	w.present = append(w.present, n)
	return n
}

// publish has a member fill its next slot, and reports whether it could.
func (w *world) publish(e *epoch, member int) (published bool) {
	if r := e.replicas[member]; r != nil {
		return r.publish()
	}
	a := e.liar(member)
	return a != nil && w.coalition.compose(e, a)
}

func (w *world) newEpoch(parent *epoch, members set, salt int) *epoch {
	e := &epoch{Epoch: &check.Epoch{Name: "0", Members: members, Renewal: salt == renewalSalt}, parent: parent}
	if parent == nil {
		e.file = fileOf(nil, members, salt)
	} else {
		e.file, e.Parent, e.Number = fileOf(parent.group, members, salt), parent.Epoch, parent.Number+1
		e.Name = fmt.Sprintf("%d%c", e.Number, 'a'+len(parent.proposals))
		parent.proposals, parent.invited = append(parent.proposals, e), parent.invited|members
	}
	e.Threshold = e.group.Threshold()
	w.epochs[e.group.ID()], w.all, w.used = e, append(w.all, e), w.used|members
	w.note("%v would have the members %v", e, e.people)
	return e
}

// open makes e the latest epoch. Its renewal is there from the start, and so is a successor
// of faulty members alone, which can certify its own key.
func (w *world) open(e *epoch) {
	w.adopted, w.latest, w.everMembers = append(w.adopted, e), e, w.everMembers|e.Members
	e.replicas, e.offers, e.stops = make([]*replica, e.size()), make([][][]*batch, e.size()), make([]*agreement.Report, e.size())
	for person := range (e.Members & w.faulty).All {
		e.liars = append(e.liars, w.roles[person].new(baseAdversary{w, e, e.memberOf(person)}))
	}
	if w.changes == 0 {
		return
	}
	e.renewal = w.newEpoch(e, e.Members, renewalSalt)
	e.preferred = e.renewal
	if len(e.liars) > 0 && w.usurping {
		usurper := w.newEpoch(e, e.Members&w.faulty, 0)
		usurper.certified = true
		w.checker.Certified(usurper.Epoch)
	}
}

// ended notes that a correct member has finished e.
func (w *world) ended(e, successor *epoch) {
	if e.successor == nil {
		e.successor = successor
		w.countChange(e, successor)
		w.open(successor)
	}
}
