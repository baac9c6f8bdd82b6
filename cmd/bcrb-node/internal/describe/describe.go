// Package describe has the wording that the commands and the chat share.
package describe

import (
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
)

// Change says who joined and left between two epochs, and whether the order changed.
func Change(before, after node.Epoch) string {
	var parts []string
	if joined := namesNotIn(after, before); len(joined) > 0 {
		parts = append(parts, display.List(joined)+" joined")
	}
	if left := namesNotIn(before, after); len(left) > 0 {
		parts = append(parts, display.List(left)+" left")
	}
	if after.Order != before.Order {
		parts = append(parts, "the order became "+string(after.Order))
	}
	if len(parts) == 0 {
		return "the same members took a new key"
	}
	return strings.Join(parts, "; ")
}

// namesNotIn returns the names of e's members that are not in other. It compares peer IDs, because a new
// member may take a former member's name.
func namesNotIn(e, other node.Epoch) (names []string) {
	for _, m := range e.Members {
		if !slices.ContainsFunc(other.Members, func(o node.EpochMember) bool { return o.ID == m.ID }) {
			names = append(names, m.Name)
		}
	}
	slices.Sort(names)
	return names
}
