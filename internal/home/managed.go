package home

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// A managed file is a file in the home that is a symbolic link or a mount point, as Docker, Kubernetes and
// configuration tools make them. Replacing it by a rename would destroy the link or fail. So we write through
// it, to the file behind it.

// By default only errors are logged. So anything that an operator must see is logged as an error.
var log = logging.Logger("bcrb/node")

// ErrReadOnly reports a managed file (a link or a mount point) that cannot be written.
var ErrReadOnly = errors.New("cannot be replaced")

const (
	pendingSuffix = ".pending"
	// Several homes may share one managed file. They then lock it while they overwrite it, and these values
	// control the wait for that lock.
	overwriteTimeout = 5 * time.Second
	overwritePoll    = 5 * time.Millisecond
)

// pendingName matches the names of pending copies (see pendingOf), from which recoverManaged finishes an
// interrupted write. It leaves out the pending copy of the tokens file, because only editTokens, which takes
// the tokens' lock, may write that file.
var pendingName = regexp.MustCompile(`^\.(group\.toml|(member|last-join)\.txt|addresses(-[0-9a-f]{16})?|` + epochNames + `)\.pending$`)

// pendingOf returns the path of a file's pending copy, which holds the new content while the file is
// overwritten in place. If a pending copy exists, readers use it instead of the file, which a crash may have
// left half written.
func pendingOf(path string) string {
	return filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+pendingSuffix)
}

func isLink(path string) bool {
	_, err := os.Readlink(path)
	return err == nil
}

func isManaged(path string) bool { return isLink(path) || osfile.IsMountPoint(path) }

// targetOf returns the file that a write to path must change.
func targetOf(path string) (string, error) {
	if !isLink(path) {
		return path, nil
	}
	// Call Stat first because, unlike EvalSymlinks, it obeys the system's rules on which users' links may be
	// followed.
	if _, err := os.Stat(path); err != nil {
		return "", readOnly(path, err)
	}
	// Root must not follow another user's link, because that user could point the link at any of root's
	// files.
	if OwnerOf(filepath.Dir(path)) != (osfile.Owner{}) {
		return "", fmt.Errorf("%s %w: it is a link, and root does not write through another user's; run as the home's owner", path, ErrReadOnly)
	}
	return filepath.EvalSymlinks(path)
}

func readOnly(path string, cause error) error {
	if osfile.IsTransient(cause) {
		return cause
	}
	kind := "a mount point"
	if target, err := os.Readlink(path); err == nil {
		kind = "a link to " + target
	}
	return fmt.Errorf("%s %w: it is %s, and writing there fails (%w); make that writable, or put a plain copy of the file in its place",
		path, ErrReadOnly, kind, osfile.Explain(cause))
}

// checkReplaceable returns an error if path is a managed file that WriteFile could not write.
func checkReplaceable(path string) error {
	if !isManaged(path) {
		return nil
	}
	target, err := targetOf(path)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(target, os.O_RDWR, 0)
	if err == nil {
		return f.Close()
	}
	if !osfile.IsMountPoint(target) {
		if beside, err := createBeside(target); err == nil {
			return cmp.Or(beside.Close(), os.Remove(beside.Name()))
		}
	}
	return readOnly(path, err)
}

// CheckKeyFiles fails with [ErrReadOnly] if the home could not store the next epoch's keys.
func CheckKeyFiles(dir string) error {
	for _, name := range keyFiles {
		if err := checkReplaceable(filepath.Join(dir, name)); err != nil {
			return fmt.Errorf("this member cannot take part in a change of members or key, because %w", err)
		}
	}
	return nil
}

// needsOverwrite reports whether err, from an attempt to replace target by a rename, means that overwriting
// target in place may still work.
func needsOverwrite(err error, path, target string) bool {
	return errors.Is(err, syscall.EBUSY) || target != path && (errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS))
}

// overwrite writes target in place. It first writes a pending copy, so that a crash cannot leave only a
// half-written file.
func overwrite(path, target string, data []byte, perm fs.FileMode) error {
	f, err := os.OpenFile(target, os.O_RDWR, 0)
	if err != nil {
		return readOnly(path, err)
	}
	defer f.Close()
	if err := write(pendingOf(path), data, perm, OwnerOf(filepath.Dir(path)), os.Rename); err != nil {
		return err
	}
	var turn osfile.Locks
	defer turn.Close()
	// Wait while another home has the file locked. Ignore any other error, because the file system may have
	// no locks.
	for end := time.Now().Add(overwriteTimeout); errors.Is(turn.File(target), osfile.ErrLocked) && time.Now().Before(end); {
		time.Sleep(overwritePoll)
	}
	_, err = f.Write(data)
	if err := cmp.Or(err, f.Truncate(int64(len(data))), osfile.Sync(f)); err != nil {
		return err
	}
	return Remove(pendingOf(path))
}

// recoverManaged completes the writes through managed files that a crash has cut short.
func recoverManaged(dir string) error {
	pending, err := matching(dir, pendingName)
	if err != nil {
		return err
	}
	for _, from := range pending {
		name := strings.TrimSuffix(strings.TrimPrefix(filepath.Base(from), "."), pendingSuffix)
		if err := copyFile(from, filepath.Join(dir, name)); err != nil {
			return err
		}
	}
	if exists(pendingOf(filepath.Join(dir, TokensFile))) {
		ctx, cancel := context.WithTimeout(context.Background(), overwriteTimeout)
		defer cancel()
		if err := editTokens(ctx, dir, func(tokens []Token) ([]Token, error) { return tokens, nil }); err != nil {
			return fmt.Errorf("completing an interrupted change to %s: %w", TokensFile, err)
		}
	}
	// A crash may also have left something in the folder of a link's target: a rename that is not durable
	// yet, or a temporary file with part of a secret.
	for _, name := range []string{GroupFile, ChangesFile, ShareFile} {
		path := filepath.Join(dir, name)
		target, err := targetOf(path)
		if err != nil || target == path {
			continue
		}
		_ = syncDir(filepath.Dir(target)) // if we cannot sync the folder, we have not written in it either
		if name == ShareFile {
			leftovers, _ := matching(filepath.Dir(target), regexp.MustCompile(`^\.`+regexp.QuoteMeta(filepath.Base(target))+`\.[0-9]+$`))
			for _, leftover := range leftovers {
				_ = Remove(leftover) // if we cannot remove files in that folder, we have not written in it
			}
		}
	}
	return nil
}

func copyFile(from, to string) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return WriteFile(to, data, info.Mode().Perm())
}

// DropShare deletes the key share of a member that has left. If the file is a link or a mount point,
// DropShare only logs that the operator should delete it.
func DropShare(dir string) error {
	path := filepath.Join(dir, ShareFile)
	if err := Remove(filepath.Join(dir, epochsDir, nextDir, ShareFile)); err != nil {
		return err
	}
	if !isManaged(path) {
		return Remove(path)
	}
	log.Errorf("this member has left, and its secret share is no longer needed; %s is a link or a mount point, so remove it and delete the file behind it yourself", path)
	return nil
}
