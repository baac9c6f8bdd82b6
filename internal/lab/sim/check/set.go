package check

import (
	"fmt"
	"math/bits"
	"slices"
)

// People is how many peer IDs a run may use. A person is a number below it.
const People = 32

// A Set holds people.
type Set uint32

// Only returns the set of one person.
func Only(person int) Set { return 1 << person }

// Has reports whether the person is in the set.
func (s Set) Has(person int) bool { return s&Only(person) != 0 }

// Len counts the set.
func (s Set) Len() int { return bits.OnesCount32(uint32(s)) }

// All yields the set in rising order.
func (s Set) All(yield func(person int) bool) {
	for s != 0 && yield(bits.TrailingZeros32(uint32(s))) {
		s &= s - 1
	}
}

func (s Set) String() string { return fmt.Sprint(slices.Collect(s.All)) }
