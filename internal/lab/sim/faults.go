package sim

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// A channel is one kind of traffic. Each has its own streams, which may stall apart.
type channel int

const (
	notices channel = iota // and ceremonies
	streams                // all that belongs to an epoch: handshakes, repair, and the next two
	logs
	statements
	lists
	channels
)

var channelNames = [channels]string{"notices", "streams", "logs", "statements", "lists"}

// The faults are what the network and the disks do for one phase. Bugs hide behind lasting
// imbalances, which a fair coin at each step would hardly ever give.
type faults struct {
	name      string
	healed    bool
	stalled   [channels][check.People]set // by reader: whom it does not hear
	slowDisks set

	tick  time.Duration // how far the clock moves at each step
	burst int           // the most that is read from one stream at once
	// The rest are chances. speed is that a piece of work gets done when its turn comes.
	speed, repair, crash, restart, traffic float64
}

// healed has every link open, and nobody crashing.
func healed() faults {
	return faults{name: "healed", healed: true, tick: 60 * time.Millisecond, speed: 1, repair: 1, restart: 1}
}

func (f *faults) stalls(reader, author int, c channel) bool { return f.stalled[c][reader].Has(author) }

func (f *faults) String() string {
	var b strings.Builder
	b.WriteString("-- " + f.name)
	for c, byReader := range f.stalled {
		for reader, authors := range byReader {
			if authors == everybody {
				fmt.Fprintf(&b, "; %d misses all %s", reader, channelNames[c])
			} else if authors &^= only(reader); authors != 0 {
				fmt.Fprintf(&b, "; %d misses the %s of %v", reader, channelNames[c], authors)
			}
		}
	}
	return b.String()
}

func (w *world) burst() int {
	if w.faults.healed {
		return math.MaxInt32
	}
	return 1 + w.IntN(w.faults.burst)
}

// someOf draws a set of people.
func (w *world) someOf(chance float64) (people set) {
	for person := range w.used.All {
		if w.chance(chance) {
			people |= only(person)
		}
	}
	return people
}

// stall stalls links at random, each direction apart.
func (w *world) stall(chance float64, on ...channel) {
	for _, c := range on {
		for reader := range w.used.All {
			w.faults.stalled[c][reader] = w.someOf(chance)
		}
	}
}

// partition splits the correct people in one kind of traffic. The coalition is heard on both
// sides, and tells each its own version.
func (w *world) partition(side set, c channel) {
	w.faults.name = fmt.Sprint("partition around ", side)
	for person := range w.used.All {
		others, version := side, 0
		if side.Has(person) {
			others, version = w.used&^side, 1
		}
		w.faults.stalled[c][person], w.coalition.version[person] = others&^w.faulty, version
	}
}
