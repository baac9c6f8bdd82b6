package sim

import (
	"fmt"
	"strings"

	"github.com/bcrb-net/bcrb/protocol"
)

// realEvery is how many seeds there are to each that uses real cryptography,
// which is some thirty times slower.
const realEvery = 200

// A scenario is all that stays fixed in a run.
type scenario struct {
	seed   uint64
	roles  []*role // by member; nil for a correct one
	window uint64
	cache  int
	real   bool
	rules  rules
}

// rules says which protocol the correct members run.
type rules int

const (
	bcrb rules = iota
	plainBracha
	listBracha
)

func (r rules) String() string { return [...]string{"bcrb", "Bracha", "Bracha with lists"}[r] }

func newScenario(seed uint64) scenario {
	d := newDice(seed, 0)
	// Small groups are cheap and have the tightest quorums; 7 is the first with
	// two faulty members.
	n := pick(d, 4, 4, 4, 5, 5, 7, 7, 7, 0, 0, 0)
	if n == 0 {
		n = 6 + d.IntN(8)
	}
	s := scenario{
		seed:   seed,
		roles:  make([]*role, n),
		window: pick[uint64](d, 1, 1, 1, 2, 2, 3, 4, protocol.Window),
		cache:  pick(d, 1, 1, 2, 3, 64),
		real:   seed%realEvery == 0,
	}
	faulty := s.tolerated()
	if d.chance(0.15) {
		faulty = d.IntN(faulty)
	}
	mixed, r := d.chance(0.5), pick(d, roles...)
	for _, member := range d.Perm(n)[:faulty] {
		s.roles[member] = r
		if mixed {
			r = pick(d, roles...)
		}
	}
	return s
}

func (s scenario) size() int      { return len(s.roles) }
func (s scenario) tolerated() int { return (s.size() - 1) / 3 }

func (s scenario) String() string {
	parts := []string{fmt.Sprintf("%d members, window %d, cache %d", s.size(), s.window, s.cache)}
	if s.real {
		parts = append(parts, "real cryptography")
	}
	for member, r := range s.roles {
		if r != nil {
			parts = append(parts, fmt.Sprintf("%d is %s", member, r.name))
		}
	}
	return strings.Join(parts, ", ")
}
