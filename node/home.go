package node

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
)

const (
	lockFile    = "node.lock"
	addressFile = "addresses"
	// startedFile lies outside the data folder, so that it outlives its loss.
	startedFile = "started.toml"
	startedText = "# This home has run, so it must never start with an empty data folder.\nversion = 1\n"
)

func lockHome(dir string) (io.Closer, error) {
	// Within one process locks are told apart by name, so a home must have only one.
	path, err := filepath.EvalSymlinks(dir)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil {
		return nil, err
	}
	lock, err := vfs.Default.Lock(filepath.Join(path, lockFile))
	if _, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("locking the home: %w", err)
	} else if err != nil {
		return nil, fmt.Errorf("the home %s is in use by another node (%w); stop that one first, or use another home", dir, err)
	}
	return lock, nil
}

// openStore makes a store only for a home that has never run. A member that began
// again from nothing would contradict what it said before.
func openStore(dir string, opts store.Options) (*store.Store, error) {
	marker := filepath.Join(dir, startedFile)
	_, err := os.Stat(marker)
	first := errors.Is(err, fs.ErrNotExist)
	if err != nil && !first {
		return nil, err
	}
	opts.Dir, opts.Create = filepath.Join(dir, home.DataDir), first && !opts.ReadOnly
	s, err := store.Open(opts)
	if errors.Is(err, store.ErrMissing) && !first {
		return nil, fmt.Errorf("this home has run before, but its store in %s is missing; put the current one back (never a backup), "+
			"or else this member cannot rejoin until the group is formed anew", opts.Dir)
	}
	if err != nil || !opts.Create {
		return s, err
	}
	if err := home.WriteFile(marker, []byte(startedText), 0o644); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func storeFailure(err error) error {
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("the disk is full (%w); make room and start the node again", err)
	}
	return fmt.Errorf("stopped to protect the data: %w", err)
}
