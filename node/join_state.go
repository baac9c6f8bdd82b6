package node

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	stateName = regexp.MustCompile(`^ceremony-[0-9a-f]{16}\.key$`)
	// partialStateName matches the temporary file of an interrupted write. The node sends no message of the
	// ceremony until the state behind that message is completely written, so such a file is safe to delete.
	partialStateName = regexp.MustCompile(`^\.ceremony-[0-9a-f]{16}\.key\.[0-9]+$`)
)

// stateFile returns the path of the ceremony's state for g. Each group has its own file. So if a home tries to
// join another group and then returns to g, it finds its state for g again. It then still has its key share,
// and cannot be made to sign a second key for g.
func stateFile(dir string, g *keys.Group) string {
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("ceremony-%x.key", id[:8]))
}

// hasSigned reports whether the saved state of g's key ceremony shows that this member has signed the group
// key.
func hasSigned(dir string, id *keys.Identity, g *keys.Group) (bool, error) {
	saved, err := os.ReadFile(stateFile(dir, g))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	// A damaged state cannot be resumed, so it counts as unsigned.
	signed, _ := dkg.HasSigned(id, g, saved)
	return signed, nil
}

// removeStates deletes the saved states of all ceremonies, once the home has g's key. The states must not be
// deleted earlier: the home might return to an abandoned ceremony, and must then send the same deals as
// before.
func removeStates(dir string, g *keys.Group) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch {
		case path == stateFile(dir, g), partialStateName.MatchString(entry.Name()):
		case !stateName.MatchString(entry.Name()):
			continue
		case mayHoldShare(path):
			// This member may have signed the key in this abandoned ceremony. The ceremony may then have
			// succeeded at the other members, who would need this key share. The node cannot find that out, so
			// it keeps the file and tells the operator.
			log.Errorf("%s may hold this member's secret share in a group that it left; delete the file once sure that nobody runs that group", path)
			continue
		}
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func mayHoldShare(path string) bool {
	saved, err := os.ReadFile(path)
	return err != nil || !dkg.IsUnsigned(saved)
}
