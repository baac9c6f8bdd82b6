package sim

import (
	"fmt"
	"slices"
)

var allRules = []rules{bcrb, plainBracha, listBracha} // each at the index of its value

// A Race is how one protocol fared against front-runners.
type Race struct {
	Protocol  string
	Tried     int // answers sealed while some correct member lacked the batch answered
	Succeeded int // those that some correct member delivered ahead of it
	// Misordered counts the batches of correct members that some correct member
	// delivered ahead of one which their author had already shown.
	Misordered int
}

// Races plays the same seeds under each protocol, with f front-runners.
func Races(first, count uint64) ([]Race, error) {
	var races []Race
	for _, r := range allRules {
		race := Race{Protocol: r.String()}
		for i := range count {
			s := newScenario(first + i)
			s.rules, s.real = r, false
			clear(s.roles)
			for member := range s.tolerated() {
				s.roles[member] = frontRunRole
			}
			w := newWorld(s, nil)
			w.play()
			if w.broken() {
				return nil, fmt.Errorf("%v, seed %d with front-runners only: %w", r, s.seed, w.checker.Violation())
			}
			race.score(w)
		}
		races = append(races, race)
	}
	return races, nil
}

func (race *Race) score(w *world) {
	race.Tried += int(w.counts[countFrontRuns])
	counted := map[*batch]bool{}
	for _, p := range w.correct {
		shown := map[*batch]bool{}
		for _, b := range p.history {
			shown[b] = true
			switch {
			case counted[b]:
			case b.answers != nil && !shown[b.answers]:
				counted[b] = true
				race.Succeeded++
			case slices.ContainsFunc(b.seen, func(cause *batch) bool { return !shown[cause] }):
				counted[b] = true
				race.Misordered++
			}
		}
	}
}
