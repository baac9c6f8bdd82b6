package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/textfile"
)

// The label names a store's format and owner. It is a plain file, so that it can be
// checked without opening Pebble, which would write.
const labelFile = "store.toml"

var labelFormat = textfile.Format{Kind: "store label", Version: 1}

type label struct {
	Version int64  `toml:"version"`
	Group   string `toml:"group"`
	Member  string `toml:"member"`
}

// checkLabel reports whether the store is yet to be made.
func checkLabel(opts Options) (fresh bool, err error) {
	path := opts.FS.PathJoin(opts.Dir, labelFile)
	file, err := opts.FS.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if opts.Create {
			return true, nil
		}
		return false, fmt.Errorf("%w in %s", ErrMissing, opts.Dir)
	} else if err != nil {
		return false, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, textfile.MaxSize+1))
	if err != nil {
		return false, err
	}
	found, err := textfile.Parse[label](data, labelFormat)
	if err != nil {
		return false, fmt.Errorf("%s: %w", path, err)
	}
	const mend = "move it back to its own home, and put this member's own data folder here"
	if found.Group != opts.Group.ID().String() {
		return false, fmt.Errorf("the store in %s belongs to another group, with ID %+q; %s", opts.Dir, found.Group, mend)
	}
	if found.Member != opts.Member.String() {
		return false, fmt.Errorf("the store in %s belongs to another member, %+q; %s", opts.Dir, found.Member, mend)
	}
	return false, nil
}

func writeLabel(opts Options) error {
	path := opts.FS.PathJoin(opts.Dir, labelFile)
	file, err := opts.FS.Create(path+".new", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, "version = %d\ngroup = %q\nmember = %q\n", labelFormat.Version, opts.Group.ID(), opts.Member)
	// The first folder sync makes sure of what the label will vouch for.
	if err := errors.Join(err, file.Sync(), file.Close(), syncDir(opts.FS, opts.Dir)); err != nil {
		return err
	}
	if err := opts.FS.Rename(path+".new", path); err != nil {
		return err
	}
	return errors.Join(syncDir(opts.FS, opts.Dir), syncDir(opts.FS, opts.FS.PathDir(opts.Dir)))
}
