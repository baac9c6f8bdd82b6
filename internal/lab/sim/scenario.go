package sim

import (
	"fmt"
	"strings"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// One seed in realEvery uses real cryptography and encodings, which is about thirty times slower.
const realEvery = 250

// A scenario is all that stays fixed in a run.
type scenario struct {
	seed   uint64
	size   int // of the first epoch, whose members are the people 0 to size−1
	faulty set
	roles  [check.People]*role // of the faulty people
	window uint64
	cache  int
	real   bool
	rules  rules
	order  keys.Order // of the first epoch; empty means causal

	// The rest is zero if the members stay the same.
	changes uint64
	// The coalition's aims. It may hold back approval certificates (hoarding), ask for needless renewals
	// (asking), or propose an epoch of faulty members only (usurping).
	hoarding, asking, usurping bool
	shortening                 bool // it tries to end each epoch without some batches that can already be read
	overtaking                 bool // it helps the group through two changes while one member lags behind
	racing                     bool // it front-runs all that it can, while some members have stopped and others have not
	// Probabilities. rivalry is that of a rival proposal in each step, and lossChance that of a lost disk or
	// member. lag is the chance that a member starts to lag when a new key is signed.
	rivalry, lossChance, lag float64
	reordering               float64 // the chance that a proposal chooses its order anew
}

// fixedMembers draws a run within one epoch.
func fixedMembers(seed uint64) scenario {
	d := newRNG(seed, 0)
	// Prefer small groups, which are cheap to run and have the fewest members to spare. Seven members are the
	// fewest of whom two may be faulty.
	return drawOneEpoch(d, seed, pick(d, 4, 4, 4, 5, 5, 7, 7, 7, 6+d.IntN(8), 6+d.IntN(8), 6+d.IntN(8)))
}

// orderedMembers draws a run within one ordered epoch. Its groups are smaller, since a block's cost grows with the
// cube of their size.
func orderedMembers(seed uint64) scenario {
	d := newRNG(seed, 0)
	s := drawOneEpoch(d, seed, pick(d, 4, 4, 4, 4, 4, 4, 5, 5, 7, 7, 7, 2+d.IntN(9)))
	s.order = keys.TotalOrder
	return s
}

// switchingOrders draws a run in which the group changes its members, and may change its order each time. Rival
// proposals may differ in their order too.
func switchingOrders(seed uint64) scenario {
	s, d := changingMembers(seed), newRNG(seed, 2)
	s.order, s.reordering = pick(d, keys.CausalOrder, keys.TotalOrder, keys.TotalOrder), 0.9
	s.hoarding = s.hoarding || !s.overtaking && d.chance(0.3) // to bring about more rival approval certificates
	return s
}

func drawOneEpoch(d rng, seed uint64, size int) scenario {
	s := scenario{
		seed: seed, real: seed%realEvery == 0, size: size,
		window: pick[uint64](d, 1, 1, 1, 2, 2, 3, 4, protocol.Window), cache: pick(d, 1, 1, 2, 3, 64),
	}
	faulty := s.tolerated()
	if d.chance(0.15) && faulty > 0 {
		faulty = d.IntN(faulty)
	}
	mixed, r := d.chance(0.5), pick(d, roles...)
	for _, person := range d.Perm(s.size)[:faulty] {
		s.corrupt(person, r)
		if mixed {
			r = pick(d, roles...)
		}
	}
	return s
}

// changingMembers draws a run in which the group changes one to three times.
func changingMembers(seed uint64) scenario {
	d := newRNG(seed, 0)
	s := scenario{
		seed: seed, size: pick(d, 1, 2, 4, 4, 4, 4, 4, 4, 5, 7), changes: pick[uint64](d, 1, 2, 2, 3),
		window: pick[uint64](d, 1, 1, 1, 2, 3, protocol.Window), cache: pick(d, 1, 2, 64), real: seed%realEvery == 0,
		hoarding: d.chance(0.25), asking: d.chance(0.1), usurping: d.chance(0.3), shortening: d.chance(0.3),
		rivalry: pick(d, 0, 0, 0.02, 0.1), lossChance: pick(d, 0, 0.02, 0.1), lag: pick(d, 0, 0.3, 1),
	}
	if s.overtaking = d.chance(0.15); s.overtaking {
		s.size, s.changes, s.lag, s.hoarding = max(s.size, 4), max(s.changes, 2), 1, false
	}
	r := mixedRole
	if d.chance(0.25) {
		r = pick(d, roles[:len(roles)-1]...) // twins would each need an operator
	}
	// Sometimes use fewer than f faulty members, to leave room for lost disks and dead members.
	for _, person := range d.Perm(s.size)[:max(s.tolerated()-pick(d, 0, 0, 0, 1), 0)] {
		s.corrupt(person, r)
	}
	if d.chance(0.6) { // add a faulty person who is not a member yet
		s.corrupt(s.size+d.IntN(3), r)
	}
	return s
}

func (s *scenario) corrupt(person int, r *role) { s.faulty, s.roles[person] = s.faulty|only(person), r }

// with returns the scenario with just those people faulty, all in one role.
func (s scenario) with(r *role, faulty set) scenario {
	s.faulty = 0
	for person := range faulty.All {
		s.corrupt(person, r)
	}
	return s
}

func (s *scenario) tolerated() int { return (s.size - 1) / 3 }

func (s *scenario) String() string {
	parts := []string{fmt.Sprintf("seed %d: %d members, window %d, cache %d", s.seed, s.size, s.window, s.cache)}
	if s.real {
		parts = append(parts, "real cryptography")
	}
	for person := range s.faulty.All {
		parts = append(parts, fmt.Sprintf("%d is %s", person, s.roles[person].name))
	}
	return strings.Join(parts, ", ")
}
