package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/protocol"
)

// Rule 3 has two paths, and a machine does not say which it took. The votes that it was
// shown often leave only one.

type ballot struct {
	kind  protocol.Kind
	batch *batch
}

type voters []int

func (r *replica) hear(from int, kind protocol.Kind, b *batch) {
	key := ballot{kind, b}
	if (kind == protocol.Echo || kind == protocol.Ready) && !slices.Contains(r.heard[key], from) {
		r.heard[key] = append(r.heard[key], from)
	}
}

// countPath is called as b commits, and takes our own votes to be for b.
func (r *replica) countPath(b *batch) {
	n, f := r.w.size(), r.w.tolerated()
	switch {
	case 1+len(r.heard[ballot{protocol.Ready, b}]) <= 2*f:
		r.w.counts[countFastCommits]++
	case 1+len(r.heard[ballot{protocol.Echo, b}]) <= (n+f)/2+f:
		r.w.counts[countSlowCommits]++
	}
}
