// Package describe has the wording that the commands and the chat share.
package describe

import (
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// Change says who joined and left between two epochs.
func Change(before, after node.Epoch) string {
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
