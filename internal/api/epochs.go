package api

import (
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// Origin names the order that a node's indexes count in. They run on through every
// change, and begin anew only when the member rejoins. In epoch 0 it needs no epochs.
func Origin(s node.Status, epochs []node.Epoch) string {
	group := s.GroupID
	if s.SinceEpoch < uint64(len(epochs)) {
		group = epochs[s.SinceEpoch].GroupID
	}
	return group + "/" + s.ID.String()
}

// IsCopying reports whether the node is still copying history. A release without
// epochs never is, although its status does not call the history complete. Nor is a
// released member, which has given up whatever it still lacked.
func IsCopying(s node.Status) bool { return s.SinceEpoch > 0 && !s.HistoryComplete && !s.Released }

// DescribeChange says who joined and left between two epochs.
func DescribeChange(before, after node.Epoch) string {
	var parts []string
	if joined := namesNotIn(after, before); len(joined) > 0 {
		parts = append(parts, display.List(joined)+" joined")
	}
	if left := namesNotIn(before, after); len(left) > 0 {
		parts = append(parts, display.List(left)+" left")
	}
	if len(parts) == 0 {
		return "the same members took a new key"
	}
	return strings.Join(parts, "; ")
}

// namesNotIn goes by peer ID, since a name may pass to another.
func namesNotIn(e, other node.Epoch) (names []string) {
	for _, m := range e.Members {
		if !slices.ContainsFunc(other.Members, func(o node.EpochMember) bool { return o.ID == m.ID }) {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return names
}
