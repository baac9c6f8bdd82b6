package explore

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/keys"
)

// A Promise is something that must hold in every run.
type Promise string

// The promises, which the package's documentation defines.
const (
	Agreement Promise = "agreement"
	Integrity Promise = "integrity"
	Order     Promise = "order"
	Memory    Promise = "memory"
	Blame     Promise = "blame"
	Restart   Promise = "restart"
	Progress  Promise = "progress"
)

// A Violation is a broken promise.
type Violation struct {
	Promise Promise
	Detail  string
	Logs    [liar]string // what each correct member had sent
	Inputs  []string     // one way for the member concerned to get there, each with its source
}

func (v *Violation) Error() string {
	return fmt.Sprintf("%s broke: %s\nlog 0: %s\nlog 1: %s\nlog 2: %s\ninputs:\n\t%s",
		v.Promise, v.Detail, v.Logs[0], v.Logs[1], v.Logs[2], strings.Join(v.Inputs, "\n\t"))
}

// A Result tells how far a search went.
type Result struct {
	Violation *Violation // the first one found, which ended the search

	Logs         int     // different contents of the three correct logs
	Complete     int     // how many of those are final, with every slot delivered everywhere
	States       float64 // of the whole group: for each of Logs, the product of the members' counts of states
	MemberStates int     // of single members
	Steps        int     // runs of a real machine
}

// startStates lists the states from which the search of one combination of logs begins: for each member, the
// states that it can be in when the logs first have that content. Each member has a list of lists, so that many
// combinations can share one inner list.
type startStates [liar][][]stateID

type explorer struct {
	Bounds
	threshold int // how many shares open a batch
	members   [liar]*member
	// pending has the combinations of logs that are still to be explored, by their total length. Logs only
	// grow, so a combination can be reached only from shorter ones. Once those are explored, all its start
	// states are known.
	pending map[int]map[logs]*startStates
	logs    logs // those being explored
	result  Result
}

// Run explores every schedule and every lie within the bounds.
func Run(b Bounds) Result {
	e := &explorer{Bounds: b, threshold: threshold(), pending: map[int]map[logs]*startStates{}}
	for self := range e.members {
		e.members[self] = newMember(e, self)
	}
	e.push(logs{}, [liar][]stateID{{0}, {0}, {0}})
	for length := 0; len(e.pending) > 0 && e.result.Violation == nil; length++ {
		layer := e.pending[length]
		delete(e.pending, length)
		// The order is fixed so that a failure always reads the same.
		for _, e.logs = range slices.SortedFunc(maps.Keys(layer), func(a, b logs) int { return slices.Compare(a[:], b[:]) }) {
			e.explore(layer[e.logs])
			delete(layer, e.logs)
		}
	}
	for _, m := range e.members {
		e.result.MemberStates += len(m.states)
	}
	return e.result
}

// threshold returns how many shares decrypt a batch. It asks package keys, so that a fault in that package
// shows here.
func threshold() int {
	var all []keys.Member
	for i := range members {
		id, err := keys.NewIdentity(fmt.Sprint("member", i))
		must(err)
		all = append(all, keys.Member{Name: id.Name(), ID: id.ID()})
	}
	group, err := keys.NewGroup("explore", all)
	must(err)
	return group.Threshold()
}

func (e *explorer) push(l logs, states [liar][]stateID) {
	length := len(l[0]) + len(l[1]) + len(l[2])
	if e.pending[length] == nil {
		e.pending[length] = map[logs]*startStates{}
	}
	s := e.pending[length][l]
	if s == nil {
		s = &startStates{}
		e.pending[length][l] = s
	}
	for self := range s {
		s[self] = append(s[self], states[self])
	}
}

// explore checks the states that go with e.logs, and queues the logs that can follow.
func (e *explorer) explore(from *startStates) {
	w := e.newWorld(e.logs)
	var views [liar]view
	for self, m := range e.members {
		views[self] = m.view(from[self], w)
	}
	e.result.Logs++
	e.result.States += float64(len(views[0].states)) * float64(len(views[1].states)) * float64(len(views[2].states))
	e.checkProgress(w, views)
	for self, v := range views {
		for _, sent := range slices.Sorted(maps.Keys(v.sends)) {
			next, states := e.logs, [liar][]stateID{views[0].states, views[1].states, views[2].states}
			next[self], states[self] = next[self]+log(e.members[self].outputs.all[sent]), v.sends[sent]
			e.push(next, states)
		}
	}
}

// A view holds every state that one member may be in, given the correct members' logs.
type view struct {
	states  []stateID
	resting []stateID            // the states in which no guaranteed input would change anything
	sends   map[uint32][]stateID // for each output that may come next, the states after it
}

// view computes a member's view. It takes every possible step from the start states, and continues from each
// step that sends nothing.
func (m *member) view(startStates [][]stateID, w *world) view {
	m.search++
	v := view{sends: map[uint32][]stateID{}}
	follow := func(next step) {
		if next.sent != 0 {
			v.sends[next.sent] = append(v.sends[next.sent], next.to)
		} else if m.visited[next.to] != m.search {
			m.visited[next.to] = m.search
			v.states = append(v.states, next.to)
		}
	}
	for _, list := range startStates {
		for _, id := range list {
			follow(step{to: id})
		}
	}
	var inputs []input
	for i := 0; i < len(v.states) && m.result.Violation == nil; i++ {
		id, rests := v.states[i], true
		inputs = w.guaranteed(inputs[:0], m.self, m.states[id])
		guaranteed := len(inputs)
		inputs = m.optional(inputs, m.self, m.states[id], w)
		for j, in := range inputs {
			next := m.step(id, in)
			rests = rests && (j >= guaranteed || next.to == id)
			follow(next)
		}
		for _, next := range m.votes(id) {
			follow(next)
		}
		if rests {
			v.resting = append(v.resting, id)
		}
	}
	for sent, states := range v.sends {
		slices.Sort(states)
		v.sends[sent] = slices.Clone(slices.Compact(states))
	}
	return v
}

// checkProgress checks the states in which nothing more happens if the liar falls silent. In those, every
// member must have delivered every slot that is due.
func (e *explorer) checkProgress(w *world, views [liar]view) {
	if slices.ContainsFunc(views[:], func(v view) bool { return len(v.resting) == 0 }) {
		return
	}
	if w.due == 1<<len(e.Slots)-1 {
		e.result.Complete++
	}
	for self, m := range e.members {
		for _, id := range views[self].resting {
			if missing := w.due &^ m.states[id].delivered; missing != 0 {
				slot := e.Slots[bits.TrailingZeros8(uint8(missing))].Slot
				e.fail(Progress, fmt.Sprintf("member %d never delivers %v", self, slot), m.history(id))
			}
		}
	}
}

// fail records a violation, which ends the search.
func (e *explorer) fail(p Promise, detail string, inputs []string) {
	if e.result.Violation == nil {
		e.result.Violation = &Violation{p, detail, [liar]string{e.describeLog(e.logs[0]), e.describeLog(e.logs[1]), e.describeLog(e.logs[2])}, inputs}
	}
}
