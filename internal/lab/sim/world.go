package sim

import (
	"cmp"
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
	present     []*node             // the nodes that exist, including any twins
	used        set                 // all people whom any epoch or proposal lists
	everMembers set                 // all who have been members
	dead        set
	switchedOff set // released, and switched off
	laggards    set // the people who receive nothing on the channel lagging, for several phases
	lagging     channel

	epochs   map[keys.GroupID]*epoch
	all      []*epoch // in the order of their making
	adopted  []*epoch // the epochs that the group has adopted, by number
	latest   *epoch
	restedIn uint64 // the latest epoch at the last recovery; nobody needs an earlier one
	texts    []*check.Text
	batches  map[protocol.Digest]*batch
	sealed   int // how many batches there are, counting copies

	// activity counts the events that can happen only a finite number of times, so it stops rising when the
	// group is idle. It leaves out timers and requests for repair, which go on for as long as a liar's slot
	// stays open.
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
	outcome           *membership.History // the membership history that leads to this epoch, once a member has it

	// These are used while the epoch is a proposal.
	dealers      set
	signers      map[dealings]set
	key          dealings
	certified    bool
	confirmed    set // the correct members that have confirmed it in their notices
	approvalCert map[int]change.Signature

	// These are used once the group has adopted the epoch.
	replicas   []*replica // by member; nil for one that is faulty, or has no data of the epoch
	liars      []adversary
	lost       set                             // members whose share is gone
	offers     [][][]*batch                    // by sender and slot: the rival batches that the coalition knows
	stops      []*agreement.Report             // the STOP of each liar
	proposed   map[liarsBlock]agreement.Report // the liars' PROPOSEs
	blocks     uint64                          // the latest block in which a correct member has spoken
	proposals  []*epoch
	renewal    *epoch
	preferred  *epoch // the last that operators proposed, or else the renewal
	unasked    set    // the members whose operators have yet to approve preferred
	invited    set    // the people whom any proposal lists
	stoppedFor *epoch
}

func (e *epoch) size() int               { return len(e.people) }
func (e *epoch) memberOf(person int) int { return slices.Index(e.people, person) }

// Group implements manager.Keys, so that an epoch can stand for a member's key files.
func (e *epoch) Group() *keys.Group { return e.group }

// newWorld returns a world in which the first epoch's members are about to start.
func newWorld(s scenario, t *trace) *world {
	w := &world{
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
	return w
}

// play runs a scenario. Safety is checked all the time, and progress in each recovery.
func play(s scenario, t *trace) (w *world) {
	w = newWorld(s, t)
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

// pass moves the clock forward by d.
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

// publish makes a member fill its next slot, and reports whether it could.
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
		e.file = fileOf(nil, members, salt, cmp.Or(w.order, keys.CausalOrder))
	} else {
		order := parent.group.Order()
		if !e.Renewal && w.chance(w.reordering) {
			order = pick(w.rng, keys.CausalOrder, keys.TotalOrder, keys.TotalOrder)
		}
		e.file, e.Parent, e.Number = fileOf(parent.group, members, salt, order), parent.Epoch, parent.Number+1
		e.Name = fmt.Sprintf("%d%c", e.Number, 'a'+len(parent.proposals))
		parent.proposals, parent.invited = append(parent.proposals, e), parent.invited|members
	}
	e.Threshold, e.Ordered = e.group.Threshold(), e.group.Ordered()
	w.epochs[e.group.ID()], w.all, w.used = e, append(w.all, e), w.used|members
	w.note("%v would have the members %v, in %s order", e, e.people, e.group.Order())
	return e
}

// open makes e the latest epoch, and adds its renewal as a proposal. If the coalition is usurping, it also
// adds a proposal of faulty members only, who can certify its key by themselves.
func (w *world) open(e *epoch) {
	w.adopted, w.latest, w.everMembers = append(w.adopted, e), e, w.everMembers|e.Members
	e.replicas, e.offers, e.stops = make([]*replica, e.size()), make([][][]*batch, e.size()), make([]*agreement.Report, e.size())
	e.proposed = map[liarsBlock]agreement.Report{}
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
