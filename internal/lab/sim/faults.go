package sim

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// A channel is one kind of traffic. Each kind has its own streams, which may stall separately.
type channel int

const (
	notices channel = iota // also carries key ceremonies
	streams                // all of an epoch's streams: handshakes, repair, logs and statements
	logs
	statements
	lists
	channels
)

var channelNames = [channels]string{"notices", "streams", "logs", "statements", "lists"}

// A faults value says what the network and the disks do during one phase. It stays the same for the whole
// phase, because many bugs show only if some link or member stays slow for long. A fresh random choice at each
// step would hardly ever keep it slow.
type faults struct {
	name      string
	healed    bool
	stalled   [channels][check.People]set // by reader: the people from whom it receives nothing
	slowDisks set

	tick  time.Duration // how far the clock moves at each step
	burst int           // the most that is read from one stream at once
	// The rest are probabilities. speed is the chance that a piece of work gets done when its turn comes.
	speed, repair, crash, restart, traffic float64
}

// healed returns the faults of a recovery: every link is open, and nobody crashes.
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

// someOf returns a random set of people, each included with the given chance.
func (w *world) someOf(chance float64) (people set) {
	for person := range w.used.All {
		if w.chance(chance) {
			people |= only(person)
		}
	}
	return people
}

// stall stalls links at random, each direction separately.
func (w *world) stall(chance float64, on ...channel) {
	for _, c := range on {
		for reader := range w.used.All {
			w.faults.stalled[c][reader] = w.someOf(chance)
		}
	}
}

// partition splits the correct people into two sides, for one kind of traffic. Both sides hear the coalition,
// which offers each side its own version of a batch.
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
