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

// dice makes every choice in a run.
type dice struct{ *rand.Rand }

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) chance(p float64) bool { return p >= 1 || p > 0 && d.Float64() < p }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

// must ends the run at an error that nothing in the simulation can excuse.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

func sure[T any](value T, err error) T {
	must(err)
	return value
}
