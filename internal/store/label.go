package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// The label file records a store's format version, group and member. It is a plain file, so that it can be
// checked without opening Pebble, which would write to the disk.
const labelFile = "store.toml"

var labelFormat = textfile.Format{Kind: "store label", Version: 3, Oldest: 1}

type label struct {
	Version int64  `toml:"version"`
	Group   string `toml:"group"`
	Member  string `toml:"member"`
	Replica bool   `toml:"replica"` // in place of Member
}

// checkLabel checks that the store belongs to this group and member, and returns its format version. It
// returns 0 if there is no store yet and one may be created.
func checkLabel(opts Options) (version int64, err error) {
	path := opts.FS.PathJoin(opts.Dir, labelFile)
	data, err := readSmallFile(opts.FS, path)
	if errors.Is(err, fs.ErrNotExist) {
		if opts.Create {
			return 0, nil
		}
		return 0, fmt.Errorf("%w in %s", ErrMissing, opts.Dir)
	} else if err != nil {
		return 0, err
	}
	found, err := textfile.Parse[label](data, labelFormat)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", path, err)
	}
	const mend = "move it back to its own home, and put this member's own data folder here"
	switch {
	case found.Replica && opts.Replica:
		return found.Version, nil
	case found.Replica:
		return 0, fmt.Errorf("the store in %s belongs to a replica; %s", opts.Dir, mend)
	case opts.Replica:
		return 0, fmt.Errorf("the store in %s belongs to the member %+q, and a replica cannot use it; move it back to its own home", opts.Dir, found.Member)
	}
	if found.Group != opts.Group.FirstID().String() {
		return 0, fmt.Errorf("the store in %s belongs to another group, with ID %+q; %s", opts.Dir, found.Group, mend)
	}
	if found.Member != opts.Member.String() {
		return 0, fmt.Errorf("the store in %s belongs to another member, %+q; %s", opts.Dir, found.Member, mend)
	}
	return found.Version, nil
}

func (s *Store) writeLabel() error {
	owner := fmt.Sprintf("member = %q", s.opts.Member)
	if s.opts.Replica {
		owner = "replica = true"
	}
	text := fmt.Sprintf("version = %d\ngroup = %q\n%s\n", labelFormat.Version, s.summary.membership.Epochs[0].ID, owner)
	if err := s.writeSmallFile(labelFile, text); err != nil {
		return err
	}
	return syncDir(s.disk, s.disk.PathDir(s.opts.Dir))
}

// retiredFile marks a store as a stale copy. It lies inside the store's folder, so that it is moved or copied
// along with the store.
const retiredFile = "retired.toml"

// Retire makes every later Open fail with ErrRetired, unless it is read-only.
func (s *Store) Retire(cause error) error {
	return s.writeSmallFile(retiredFile, fmt.Sprintf("# This store must never run again.\nversion = 1\ncause = %q\n", cause.Error()))
}

func checkRetired(opts Options) error {
	path := opts.FS.PathJoin(opts.Dir, retiredFile)
	_, err := opts.FS.Stat(path)
	switch {
	case opts.ReadOnly || errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("%w, as %s records", ErrRetired, path)
}

func readSmallFile(disk vfs.FS, path string) ([]byte, error) {
	file, err := disk.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, textfile.MaxSize+1))
}

// writeSmallFile replaces a file atomically. It syncs the folder first, so the folder's other entries are
// durable before the file appears.
func (s *Store) writeSmallFile(name, text string) error {
	path := s.disk.PathJoin(s.opts.Dir, name)
	file, err := s.disk.Create(path+".new", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write([]byte(text))
	if err := cmp.Or(err, file.Sync(), file.Close(), syncDir(s.disk, s.opts.Dir)); err != nil {
		return err
	}
	if err := s.disk.Rename(path+".new", path); err != nil {
		return err
	}
	return syncDir(s.disk, s.opts.Dir)
}
