package sim

import (
	"flag"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

var raceSeeds = flag.Uint64("races", 40, "how many seeds to play against each protocol in the comparison")

// A race is how one protocol fared against f front-runners.
type race struct {
	tried     int // answers sealed while some correct member lacked the batch answered
	succeeded int // those that some correct member delivered before the batch answered
	// misordered counts the batches of correct members that some correct member delivered before a batch
	// which their author had already delivered.
	misordered int
}

func (r *race) score(w *world) {
	r.tried += int(w.counts[countFrontRuns])
	counted := map[*batch]bool{}
	for _, n := range w.present {
		shown := map[*batch]bool{}
		for _, b := range n.replica().shown {
			shown[b] = true
			switch {
			case counted[b]:
			case b.answers != nil && !shown[b.answers]:
				counted[b] = true
				r.succeeded++
			case slices.ContainsFunc(b.seen, func(cause *batch) bool { return !shown[cause] }):
				counted[b] = true
				r.misordered++
			}
		}
	}
}

// There are fewer tries against bcrb, where a batch can be read only once n−2f correct members
// have committed it.
func TestFrontRunsSucceedOnlyAgainstTheBaselines(t *testing.T) {
	var races [3]race
	for _, protocol := range []rules{bcrb, plainBracha, listBracha} {
		draw := func(seed uint64) scenario {
			s := fixedMembers(seed)
			s.rules, s.real = protocol, false
			return s.with(frontRunRole, only(s.tolerated())-1)
		}
		for w := range playAll(draw, 1, *raceSeeds) {
			if w.broken() {
				t.Fatalf("%v, %v: %v", protocol, &w.scenario, w.checker.Violation())
			}
			races[protocol].score(w)
		}
		t.Logf("%v: %+v", protocol, races[protocol])
	}
	if r := races[plainBracha]; r.succeeded == 0 || r.misordered == 0 {
		t.Errorf("plain Bracha promises no order, yet kept one: %+v", r)
	}
	if r := races[listBracha]; r.succeeded == 0 || r.misordered != 0 {
		t.Errorf("lists should order correct members' batches, and no others: %+v", r)
	}
	if r := races[bcrb]; r.tried < 100 || r.succeeded != 0 || r.misordered != 0 {
		t.Errorf("want many front-runs tried, and nothing out of order: %+v", r)
	}
}

// This test passes one broadcast among bare protocol machines, because the simulator allows only 32 people.
// Metadata means all of a frame except the batch's plaintext.
func TestNoFrameGrowsWithTheGroup(t *testing.T) {
	for n := 4; n <= protocol.MaxMembers; n *= 2 {
		machines := make([]*protocol.Machine, n)
		for member := range machines {
			machines[member] = bareMachine(n, member, false)
		}
		must(machines[n-1].Propose(protocol.Slot{Sender: n - 1, Number: 1}, protocol.Digest{1}))
		frames, largest := 0, 0
		for before := -1; frames != before; {
			before = frames
			for from, m := range machines {
				must(m.Settle())
				for _, f := range m.Flush().Frames {
					frames, largest = frames+n-1, max(largest, metadata(f))
					for _, to := range slices.Concat(machines[:from], machines[from+1:]) {
						mustValue(to.Read(from, f))
					}
				}
			}
		}
		if want := (n - 1) * (1 + 3*n); frames != want || largest != 189 {
			t.Errorf("%d members send %d frames with up to %d bytes of metadata, want %d and 189", n, frames, largest, want)
		}
	}
}

// A cost is what it takes to deliver one batch in an idle group.
type cost struct {
	frames int // each counted once for each member that reads it
	bytes  int // of those frames, without the batch's plaintext
	delays int // one-way network delays, until every running member has delivered
}

// costOf runs the cores in lockstep. In each round, every member reads what the others had in their logs when the
// round began, and does all the work that follows.
func costOf(t *testing.T, order keys.Order, size, down int) (c cost) {
	w := newWorld(scenario{size: size, window: protocol.Window, cache: 64, order: order}, nil)
	for _, n := range w.present[:down] {
		n.off = true
	}
	w.advanceUntilIdle()
	running := slices.DeleteFunc(slices.Clone(w.latest.replicas), func(r *replica) bool { return r.node.off })
	running[0].publish()
	for round, read := 0, make([]int, size); ; round++ {
		w.faults.speed = 1
		for range 4 { // enough for the longest chain of work, and for the group commit's timer
			w.tick()
			for _, r := range running {
				r.doWork()
			}
		}
		if c.delays == 0 && !slices.ContainsFunc(running, func(r *replica) bool { return len(r.shown) == 0 }) {
			c.delays = round
		}
		before := c.frames
		w.faults.speed = 0 // take no turn until everything has arrived
		for _, from := range running {
			for _, f := range from.log[read[from.self]:] {
				c.frames, c.bytes = c.frames+len(running)-1, c.bytes+(len(running)-1)*metadata(f)
			}
			read[from.self] = len(from.log)
			for _, to := range running {
				to.follow(from.self, len(from.log))
			}
		}
		if w.broken() {
			t.Fatal(w.checker.Violation())
		}
		if c.frames == before {
			return c
		}
	}
}

// With -v, this test prints the table in the manual's page on the total order.
func TestTheCostOfEachOrder(t *testing.T) {
	t.Log("| Members | Down | Frames, causal | Frames, total | Bytes, causal | Bytes, total | Delays, causal | Delays, total |")
	for _, size := range []int{4, 7, 16, 31} {
		for down, want := range [][2]int{{3, 8}, {4, 13}} {
			causal, total := costOf(t, keys.CausalOrder, size, down), costOf(t, keys.TotalOrder, size, down)
			t.Logf("| %d | %d | %d | %d | %d | %d | %d | %d |", size, down, causal.frames, total.frames, causal.bytes, total.bytes, causal.delays, total.delays)
			if got := [2]int{causal.delays, total.delays}; got != want {
				t.Errorf("with %d of %d members down, the two orders take %v delays, want %v", down, size, got, want)
			}
			// Besides the INIT, each member sends ECHO, READY, ACK and SHARE, and one frame for each step of the block.
			if up := size - down; total.frames > (up-1)*(1+up*(4+total.delays-2-down)) {
				t.Errorf("with %d of %d members down, the statements of one step do not share a frame", down, size)
			}
		}
	}
}

func metadata(f protocol.Frame) int {
	if f.Kind == protocol.Init {
		return wire.InitSize + keys.SealOverhead
	}
	return len(wire.AppendFrame(nil, f, 0))
}

func loadNothing([]byte) ([]byte, error) { return nil, nil }

func bareMachine(members, self int, ordered bool) *protocol.Machine {
	share := func(protocol.Slot) (protocol.Share, error) { return protocol.Share{}, nil }
	return mustValue(protocol.New(protocol.Config{Members: members, Self: self, Ordered: ordered, Load: loadNothing, Share: share}))
}
