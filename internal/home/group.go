package home

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// maxOldGroupFile is the size of the largest group file that a home can read. It is far above
// [textfile.MaxSize], because a file written by an earlier release can be larger than that, by up to twice
// MaxSize for each epoch.
const maxOldGroupFile = 256 << 20

// groupCopyFile is the home's own copy of a group file that is a link or a mount point. Others may change
// such a file at any time. For example, a platform may restore the version that it was given, or another home
// that shares the file may enter the next epoch before we do.
const groupCopyFile = "group-copy.toml"

// ReadGroup reads the home's group file, or fails with [ErrNotJoined].
func ReadGroup(dir string) (*keys.Group, error) {
	g, err := loadGroupOf(dir, func(name string) string { return presentPath(dir, name) })
	return g, notJoined(err, dir, GroupFile)
}

// loadGroupOf reads the group file, or the home's own copy of it in groupCopyFile. Another home that shares the
// group file may have replaced it with that of another epoch, or left it half written. In those cases
// loadGroupOf uses the copy, provided that the home's certificate is valid for the copy. A home that waits to
// rejoin has no certificate, so it uses whichever of the two files has the later epoch.
func loadGroupOf(dir string, find func(name string) string) (*keys.Group, error) {
	g, err := loadGroup(dir, find(GroupFile))
	kept, noCopy := loadGroup(dir, groupCopyFile)
	switch {
	case noCopy != nil, err != nil && !isManaged(filepath.Join(dir, GroupFile)):
		return g, err
	case err == nil && (kept.ID() == g.ID() || kept.FirstID() != g.FirstID()):
		return g, nil
	}
	_, unfit := load(dir, find(CertificateFile), func(data []byte) (*keys.Certificate, error) { return keys.ParseCertificate(data, kept) })
	if unfit == nil || errors.Is(unfit, fs.ErrNotExist) && IsMarkedToRejoin(dir) && (err != nil || kept.Epoch() > g.Epoch()) {
		return kept, nil
	}
	return g, err
}

// ReplaceGroupFile makes g the home's group file. It is for a home that waits to rejoin, whose operator has
// supplied g.
func ReplaceGroupFile(dir string, g *keys.Group) error {
	if err := WriteFile(filepath.Join(dir, GroupFile), g.Marshal(), 0o644); err != nil {
		return err
	}
	return Remove(filepath.Join(dir, groupCopyFile))
}

// PrepareGroupFile is called when a node starts, with the group that ReadGroup returned. It shortens a group
// file that is too large for other members to read. If the group file is a link or a mount point, it also
// updates the home's own copy.
func PrepareGroupFile(dir string, g *keys.Group) error {
	path := filepath.Join(dir, GroupFile)
	if info, err := os.Stat(path); err == nil && info.Size() > textfile.MaxSize && checkReplaceable(path) == nil {
		log.Errorf("%s was over the limit of 1 MiB, and is written again without the addresses that are too long", path)
		if err := WriteFile(path, g.Marshal(), 0o644); err != nil {
			return err
		}
	}
	if !isManaged(path) {
		return nil
	}
	if found, err := loadGroup(dir, GroupFile); err != nil {
		log.Errorf("this member runs on its own copy of its group file: %v", err)
	} else if found.ID() != g.ID() {
		log.Errorf("%s is of epoch %d, but this member's keys are of epoch %d, so it runs on its own copy of that epoch's file", path, found.Epoch(), g.Epoch())
	}
	file := g.Marshal()
	if kept, _ := os.ReadFile(filepath.Join(dir, groupCopyFile)); bytes.Equal(kept, file) {
		return nil
	}
	return WriteFile(filepath.Join(dir, groupCopyFile), file, 0o644)
}

func loadGroup(dir, name string) (*keys.Group, error) {
	return loadUpTo(dir, name, maxOldGroupFile, func(file []byte) (*keys.Group, error) {
		if len(file) > textfile.MaxSize {
			file = textfile.FitAddrs(file, textfile.MaxSize)
		}
		return keys.ParseGroup(file)
	})
}
