package home

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/bcrb-net/bcrb/keys"
)

// ChangesFile has what a node must remember of proposals.
const ChangesFile = "changes"

// These also match what a write that was cut short leaves behind.
var (
	successorName = regexp.MustCompile(`^\.?successor-[0-9a-f]{16}\.key(\.[0-9]+)?$`)
	addressName   = regexp.MustCompile(`^addresses(-[0-9a-f]{16})?$`)
)

// SuccessorFile returns the path of our secret state in a successor's key ceremony.
func SuccessorFile(dir string, g *keys.Group) string {
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("successor-%x.key", id[:8]))
}

// HasSuccessors reports whether the home has taken part in a successor's ceremony.
func HasSuccessors(dir string) bool {
	paths, _ := matching(dir, successorName)
	return len(paths) > 0
}

// DropSuccessors removes the states of all successors' ceremonies but the given ones'.
func DropSuccessors(dir string, kept []*keys.Group) error {
	return dropOthers(dir, successorName, kept, SuccessorFile)
}

// AddressFile returns the path at which the members' addresses in one epoch are kept.
func AddressFile(dir string, g *keys.Group) string {
	if g.Epoch() == 0 {
		return filepath.Join(dir, "addresses")
	}
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("addresses-%x", id[:8]))
}

// DropAddresses removes the address files of all epochs but the given ones.
func DropAddresses(dir string, kept []*keys.Group) error {
	return dropOthers(dir, addressName, kept, AddressFile)
}

func dropOthers(dir string, kind *regexp.Regexp, kept []*keys.Group, pathOf func(string, *keys.Group) string) error {
	paths, err := matching(dir, kind)
	for _, path := range paths {
		if !slices.ContainsFunc(kept, func(g *keys.Group) bool { return pathOf(dir, g) == path }) {
			err = cmp.Or(err, Remove(path))
		}
	}
	return err
}

func matching(dir string, name *regexp.Regexp) (paths []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if name.MatchString(entry.Name()) {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, err
}
