package home

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/keys"
)

// ChangesFile holds what a node must remember about proposals and ended epochs. Package change defines its
// content.
const ChangesFile = "changes"

var (
	// successorName matches the files of SuccessorFile, and the temporary files that an interrupted write of
	// one leaves behind.
	successorName = regexp.MustCompile(`^\.?successor-([0-9]+)-[0-9a-f]{16}\.key(\.[0-9]+)?$`)
	addressName   = regexp.MustCompile(`^addresses(-[0-9a-f]{16})?$`)
)

// SuccessorFile returns the path of the file that holds our secret state in the key ceremony of the proposal g.
func SuccessorFile(dir string, g *keys.Group) string {
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("successor-%d-%x.key", g.Epoch(), id[:8]))
}

// ChainFile returns the path at which an ended epoch is kept for good, with the signatures of its succession.
// SetAside leaves these files in place, since they hold no secret and no vote.
func ChainFile(dir string, epoch uint64, id keys.GroupID) string {
	return filepath.Join(dir, "chain", fmt.Sprintf("%d-%x.json", epoch, id[:8]))
}

// WriteChainFile writes the file at [ChainFile]. If root runs the node in another user's home, the folder is given
// to that user.
func WriteChainFile(dir string, epoch uint64, id keys.GroupID, data []byte) error {
	path := ChainFile(dir, epoch, id)
	if err := makeDir(filepath.Dir(path), OwnerOf(dir)); err != nil {
		return osfile.Explain(err)
	}
	return WriteFile(path, data, 0o644)
}

// HasSuccessors reports whether the home has a state file from the key ceremony of any proposal.
func HasSuccessors(dir string) bool {
	paths, _ := matching(dir, successorName)
	return len(paths) > 0
}

// DropSuccessors removes our state files of the key ceremonies for the given epoch and all earlier epochs.
func DropSuccessors(dir string, decided uint64) error {
	paths, err := matching(dir, successorName)
	for _, path := range paths {
		epoch, _ := strconv.ParseUint(successorName.FindStringSubmatch(filepath.Base(path))[1], 10, 64)
		if epoch <= decided {
			err = cmp.Or(err, Remove(path))
		}
	}
	return err
}

// AddressFile returns the path at which the members' addresses in one epoch are kept.
func AddressFile(dir string, g *keys.Group) string {
	if g.Epoch() == 0 {
		return filepath.Join(dir, "addresses")
	}
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("addresses-%x", id[:8]))
}

// DropAddresses removes the address files of all epochs except the given ones. It leaves files that are links
// or mount points.
func DropAddresses(dir string, kept []*keys.Group) error {
	paths, err := matching(dir, addressName)
	for _, path := range paths {
		if !slices.ContainsFunc(kept, func(g *keys.Group) bool { return AddressFile(dir, g) == path }) && !isManaged(path) {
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

// CheckChangesFile fails with [ErrReadOnly] if [ChangesFile] could not be written. A node needs that file to be
// writable, because a message from a peer can make it write there at any time.
func CheckChangesFile(dir string) error { return checkReplaceable(filepath.Join(dir, ChangesFile)) }
