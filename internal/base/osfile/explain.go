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

// ErrBrokenLink means that a symbolic link leads nowhere. It is not [fs.ErrNotExist]:
// the file may well exist, on a disk that is not mounted.
var ErrBrokenLink = errors.New("is a link")

// Explain names the link, the owner or the mode behind an error about a path. Any
// other error, and one that is explained already, comes back as it is.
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

// CheckLinks fails with [ErrBrokenLink] if one is on the way to path.
func CheckLinks(path string) error {
	link, info := deepest(path, os.Lstat)
	if info == nil || info.Mode()&fs.ModeSymlink == 0 {
		return nil
	}
	_, err := os.Stat(link)
	target, _ := os.Readlink(link) // only to be shown
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s %w to %s, which is not there; mount what it points to, or mend the link", link, ErrBrokenLink, target)
	case errors.Is(err, syscall.ELOOP):
		return fmt.Errorf("%s %w to %s, which leads round in a loop; mend the link", link, ErrBrokenLink, target)
	}
	return nil
}

// deepest returns path, or else the nearest folder above it that stat can see.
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

// maxLinks bounds how many links are followed to find what is in the way.
const maxLinks = 16

// blockingPath returns the file or folder whose mode is likeliest to have barred path.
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
	case !info.IsDir() && filepath.Dir(path) != path: // it is the folder that may not be changed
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
