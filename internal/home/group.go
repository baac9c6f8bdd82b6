package home

import (
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// maxOldGroupFile is how much of a group file is read. Earlier releases could write one
// that was over [textfile.MaxSize], and add up to twice that much with each epoch.
const maxOldGroupFile = 256 << 20

// ReadGroup reads the home's group file, or fails with [ErrNotJoined].
func ReadGroup(dir string) (*keys.Group, error) {
	g, err := loadGroup(dir, present(dir, GroupFile))
	return g, notJoined(err, dir, GroupFile)
}

func loadGroup(dir, name string) (*keys.Group, error) {
	return loadUpTo(dir, name, maxOldGroupFile, func(file []byte) (*keys.Group, error) {
		if len(file) > textfile.MaxSize {
			file = textfile.FitAddrs(file, textfile.MaxSize)
		}
		return keys.ParseGroup(file)
	})
}
