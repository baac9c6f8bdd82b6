package osfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// ErrBrokenLink means that the target of a symbolic link cannot be found. It is deliberately not
// [fs.ErrNotExist], because the file may well exist on a disk that is not mounted.
var ErrBrokenLink = errors.New("is a link")

// Explain adds the likely cause to an error about a path: a broken link, or a file's owner or mode. It
// returns any other error unchanged, as it does an error that it has explained before.
func Explain(err error) error {
	path, ok := pathIn(err)
	if _, done := errors.AsType[*permissionError](err); done || !ok {
		return err
	}
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ELOOP):
		if broken := CheckLinks(path); broken != nil {
			return broken
		}
	case errors.Is(err, fs.ErrPermission):
		if why := explainPermission(path); why != "" {
			return &permissionError{err, why}
		}
	}
	return err
}

func pathIn(err error) (string, bool) {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Path, true
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok {
		return e.New, true
	}
	return "", false
}

// CheckLinks returns [ErrBrokenLink] if path, or a folder above it, is a broken link.
func CheckLinks(path string) error {
	link, info := deepest(path, os.Lstat)
	if info == nil || info.Mode()&fs.ModeSymlink == 0 {
		return nil
	}
	_, err := os.Stat(link)
	target, _ := os.Readlink(link) // used only in the message
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s %w to %s, which is not there; mount what it points to, or mend the link", link, ErrBrokenLink, target)
	case errors.Is(err, syscall.ELOOP):
		return fmt.Errorf("%s %w to %s, which leads round in a loop; mend the link", link, ErrBrokenLink, target)
	}
	return nil
}

// deepest returns path if stat succeeds on it, and otherwise the nearest folder above path on which stat
// succeeds.
func deepest(path string, stat func(string) (fs.FileInfo, error)) (string, fs.FileInfo) {
	for path = filepath.Clean(path); ; path = filepath.Dir(path) {
		if info, err := stat(path); err == nil {
			return path, info
		}
		if path == filepath.Dir(path) {
			return path, nil
		}
	}
}

type permissionError struct {
	err error
	why string
}

func (r *permissionError) Error() string { return r.err.Error() + ": " + r.why }
func (r *permissionError) Unwrap() error { return r.err }

// maxLinks is the most links that blockingPath follows.
const maxLinks = 16

// blockingPath returns the file or folder whose owner or mode most likely denied the access to path.
func blockingPath(path string) (string, fs.FileInfo) {
	for range maxLinks {
		found, info := deepest(path, os.Lstat)
		target, err := os.Readlink(found)
		if err != nil {
			return found, info
		}
		path = target
		if !filepath.IsAbs(target) {
			path = filepath.Join(filepath.Dir(found), target)
		}
	}
	return path, nil
}

func explainPermission(path string) string {
	path, info := blockingPath(path)
	if info == nil {
		return ""
	}
	uid, _, known := ownerIDs(info)
	mode := info.Mode().Perm()
	switch {
	case !known:
		return ""
	case uid != os.Geteuid():
		return fmt.Sprintf("%s is owned by %s with mode %04o, and this process runs as %s; run as the owner, or change the owner with chown",
			path, userName(uid), mode, userName(os.Geteuid()))
	case mode&0o600 != 0o600 || info.IsDir() && mode&0o100 == 0:
		return fmt.Sprintf("%s has mode %04o; give its owner access with chmod", path, mode)
	case !info.IsDir() && filepath.Dir(path) != path: // the file is accessible, so look at its folder
		return explainPermission(filepath.Dir(path))
	}
	return ""
}

func userName(uid int) string {
	id := strconv.Itoa(uid)
	if u, err := user.LookupId(id); err == nil {
		return u.Username
	}
	return "user " + id
}
