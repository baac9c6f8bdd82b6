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
	// A write that was cut short. Nothing was ever said on the strength of it.
	partialStateName = regexp.MustCompile(`^\.ceremony-[0-9a-f]{16}\.key\.[0-9]+$`)
)

// stateFile is named for its group. So a home that takes up another group and
// then comes back still has its share, and still cannot sign a second key.
func stateFile(dir string, g *keys.Group) string {
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("ceremony-%x.key", id[:8]))
}

// hasSigned reports whether the home is in g's ceremony and has signed its key.
func hasSigned(dir string, id *keys.Identity, g *keys.Group) (bool, error) {
	saved, err := os.ReadFile(stateFile(dir, g))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	// A damaged state cannot be resumed, so it binds the home to nothing.
	signed, _ := dkg.HasSigned(id, g, saved)
	return signed, nil
}

// removeStates clears a home that has g's key of all ceremonies' secrets. Until
// then it might have returned to one, and must not have dealt there a second way.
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
			// That ceremony may have ended well elsewhere, which only people can tell.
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
