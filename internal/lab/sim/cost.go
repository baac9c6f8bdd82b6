package sim

import (
	"fmt"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Cost is what one broadcast takes, over all links, when nothing goes wrong.
// Metadata is all of a frame but the batch's plaintext.
type Cost struct {
	Protocol string
	Frames   int
	Metadata int                   // bytes
	Largest  map[protocol.Kind]int // bytes of metadata in one frame
}

// Costs measures each protocol in a group of n. All members publish at once, and
// again when all is delivered. The second round counts: its batches have causes.
func Costs(n int) ([]Cost, error) {
	var costs []Cost
	for _, r := range allRules {
		w := newWorld(scenario{roles: make([]*role, n), window: 1, cache: n, rules: r}, nil)
		for range 2 {
			for _, p := range w.correct {
				p.publish()
				p.finish()
			}
			w.heal()
		}
		if w.broken() {
			return nil, fmt.Errorf("%v with %d members: %w", r, n, w.checker.Violation())
		}
		costs = append(costs, w.cost(2))
	}
	return costs, nil
}

// cost averages over the slots with the given number, one for each member.
func (w *world) cost(number uint64) Cost {
	n := w.size()
	c := Cost{Protocol: w.rules.String(), Largest: map[protocol.Kind]int{}}
	for _, p := range w.correct {
		for _, e := range p.own.entries {
			if e.slot.Number == number {
				size := w.rules.metadata(e)
				c.Frames += n - 1
				c.Metadata += (n - 1) * size
				c.Largest[e.kind] = max(c.Largest[e.kind], size)
			}
		}
	}
	c.Frames, c.Metadata = c.Frames/n, c.Metadata/n
	return c
}

// metadata takes our sizes from the real encoder. The baselines get fields of the
// same widths: a header like our INIT's, the sender in votes, and a list as a count
// and its slots.
func (r rules) metadata(e entry) int {
	const sender, slot, count = 1, 1 + 8, 1
	if r == bcrb {
		size := len(wire.AppendFrame(nil, e.frame(), 0))
		if e.kind == protocol.Init {
			size += keys.SealOverhead
		}
		return size
	}
	size := wire.InitSize
	if e.kind != protocol.Init {
		size += sender
	}
	if r == listBracha {
		size += count + slot*len(e.batch.list)
	}
	return size
}
