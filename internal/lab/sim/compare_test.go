package sim

import (
	"maps"
	"testing"

	"github.com/bcrb-net/bcrb/protocol"
)

func TestFrontRunsSucceedOnlyAgainstTheBaselines(t *testing.T) {
	races, err := Races(1, 40)
	if err != nil {
		t.Fatal(err)
	}
	plain, lists, ours := races[plainBracha], races[listBracha], races[bcrb]
	if plain.Succeeded == 0 || plain.Misordered == 0 {
		t.Errorf("plain Bracha promises no order, yet kept one: %+v", plain)
	}
	if lists.Succeeded == 0 || lists.Misordered != 0 {
		t.Errorf("lists should order correct members' batches, and no others: %+v", lists)
	}
	if ours.Tried < 100 || ours.Succeeded != 0 || ours.Misordered != 0 {
		t.Errorf("want many front-runs tried, and nothing out of order: %+v", ours)
	}
}

func TestOnlyListsGrowWithTheGroup(t *testing.T) {
	small, err := Costs(4)
	if err != nil {
		t.Fatal(err)
	}
	const n = 16
	large, err := Costs(n)
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range allRules {
		if same := maps.Equal(small[r].Largest, large[r].Largest); same == (r == listBracha) {
			t.Errorf("%v has frames of %v with 4 members and %v with %d", r, small[r].Largest, large[r].Largest, n)
		}
		perMember := 2
		if r == bcrb {
			perMember = 3
		}
		if want := (n - 1) * (1 + perMember*n); large[r].Frames != want {
			t.Errorf("%v takes %d frames, want %d", r, large[r].Frames, want)
		}
	}
}

// One broadcast is enough here, and takes a fraction of the time of Costs.
func TestFramesAreTheSameInTheLargestGroup(t *testing.T) {
	largest := func(n int) map[protocol.Kind]int {
		w := newWorld(scenario{roles: make([]*role, n), window: 1, cache: 1}, nil)
		w.correct[n-1].publish()
		if w.heal(); w.broken() {
			t.Fatal(w.checker.Violation())
		}
		return w.cost(1).Largest
	}
	if small, large := largest(4), largest(protocol.MaxMembers); len(small) != 4 || !maps.Equal(small, large) {
		t.Errorf("frames have %v bytes with 4 members and %v with %d", small, large, protocol.MaxMembers)
	}
}
