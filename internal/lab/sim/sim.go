package sim

import (
	"math/rand/v2"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// A set holds people. A person is a number that stands for one peer ID through all epochs,
// whereas a member is a position in one epoch's list.
type set = check.Set

const everybody = ^set(0)

func only(person int) set { return check.Only(person) }

// An rng makes every random choice in a run.
type rng struct{ *rand.Rand }

func newRNG(seed, stream uint64) rng { return rng{rand.New(rand.NewPCG(seed, stream))} }

func (d rng) chance(p float64) bool { return p >= 1 || p > 0 && d.Float64() < p }

func pick[T any](d rng, from ...T) T { return from[d.IntN(len(from))] }

// must panics at an error that no simulated fault can explain, which ends the run.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

func mustValue[T any](value T, err error) T {
	must(err)
	return value
}
