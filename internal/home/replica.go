package home

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// A replica's home has a store, tokens and settings as a member's does. It has no keys, and this file in
// their place.
const (
	replicaFile = "replica.toml"
	replicaText = "# This is the home of a replica, which is no member and has no keys.\nversion = 1\n"
)

var replicaFormat = textfile.Format{Kind: "replica marker", Version: 1}

// ErrReplica reports a replica's home, where a member's is needed.
var ErrReplica = errors.New("is a replica's home, which has no member's keys")

// IsReplica reports whether dir is a replica's home.
func IsReplica(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, replicaFile))
	return err == nil
}

// CheckNotReplica returns [ErrReplica] for a replica's home, and otherwise nil.
func CheckNotReplica(dir string) error {
	if IsReplica(dir) {
		return fmt.Errorf("%s %w; %s", dir, ErrReplica, ReplicaAdvice)
	}
	return nil
}

// Check fails unless dir is the home of a member or of a replica.
func Check(dir string) error {
	if _, err := ReadIdentity(dir); !errors.Is(err, ErrReplica) {
		return err
	}
	return nil
}

// LockReplica is [Lock] for a replica's home. It makes the home if there is none. It changes nothing in a
// folder that has a member's files.
func LockReplica(dir string) (io.Closer, error) {
	for _, name := range []string{IdentityFile, ShareFile, CertificateFile, StartedFile} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return nil, fmt.Errorf("%s is a member's home, as it has %s; a replica needs a home of its own, so name a new folder", dir, name)
		}
	}
	type marker struct {
		Version int64 `toml:"version"`
	}
	_, err := load(dir, replicaFile, func(data []byte) (marker, error) { return textfile.Parse[marker](data, replicaFormat) })
	if errors.Is(err, fs.ErrNotExist) {
		err = WriteFile(filepath.Join(dir, replicaFile), []byte(replicaText), 0o644)
	}
	if err != nil {
		return nil, err
	}
	return lock(dir, &osfile.Locks{Owner: OwnerOf(dir)})
}
