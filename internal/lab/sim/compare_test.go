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
			machines[member] = bareMachine(n, member)
		}
		must(machines[n-1].Propose(protocol.Slot{Sender: n - 1, Number: 1}, protocol.Digest{1}))
		frames, largest := 0, 0
		for before := -1; frames != before; {
			before = frames
			for from, m := range machines {
				must(m.Settle())
				for _, f := range m.Flush().Frames {
					metadata := len(wire.AppendFrame(nil, f, 0))
					if f.Kind == protocol.Init {
						metadata += keys.SealOverhead
					}
					frames, largest = frames+n-1, max(largest, metadata)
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

func loadNothing([]byte) ([]byte, error) { return nil, nil }

func bareMachine(members, self int) *protocol.Machine {
	share := func(protocol.Slot) (protocol.Share, error) { return protocol.Share{}, nil }
	return mustValue(protocol.New(protocol.Config{Members: members, Self: self, Load: loadNothing, Share: share}))
}
