package home

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

const (
	// StartedFile lies outside the data folder, so that it outlives its loss.
	StartedFile = "started.toml"

	// markFile makes a home ask to come back as a newcomer.
	markFile = "rejoin.toml"
	markText = "# This member has lost its data, and waits for the next epoch.\nversion = 1\n"

	// asideFile exists while files are being moved, so that a crash cannot leave half of them.
	asideFile   = "setting-aside.toml"
	asidePrefix = "set-aside-"
)

// epochNames are all that a member may have spoken on the strength of.
const epochNames = `(started\.toml|share\.key|certificate\.toml|changes|epochs|(ceremony|successor-[0-9]+)-[0-9a-f]{16}\.key)`

var (
	ofAnEpoch = regexp.MustCompile(`^` + epochNames + `$`)
	// halfWritten matches what a crash in WriteFile leaves of those, which may be a secret.
	halfWritten = regexp.MustCompile(`^\.` + epochNames + `\.[0-9]+$`)
)

type asidePlan struct {
	Version int64 `toml:"version"`
	Folder  int64 `toml:"folder"`
	Mark    bool  `toml:"mark"`
}

func (p asidePlan) name() string { return fmt.Sprint(asidePrefix, p.Folder) }

// SetAside moves the home's keys of an epoch and its data into a new folder, which it
// returns, and may then mark the home. It deletes nothing. The caller holds the lock.
func SetAside(dir string, mark bool) (folder string, err error) {
	plan := asidePlan{Folder: 1, Mark: mark}
	for exists(filepath.Join(dir, plan.name())) || exists(filepath.Join(dir, DataDir, plan.name())) {
		plan.Folder++
	}
	if err := FinishSwitch(dir); err != nil {
		return "", err
	}
	text := fmt.Sprintf("version = 1\nfolder = %d\nmark = %t\n", plan.Folder, plan.Mark)
	if err := WriteFile(filepath.Join(dir, asideFile), []byte(text), 0o644); err != nil {
		return "", err
	}
	return filepath.Join(dir, plan.name()), plan.carryOut(dir)
}

// Recover completes whatever change to the home's files a crash has cut short. The
// caller holds the lock.
func Recover(dir string) error {
	plan, err := load(dir, asideFile, func(data []byte) (asidePlan, error) {
		return textfile.Parse[asidePlan](data, textfile.Format{Kind: "note of a move", Version: 1})
	})
	moving := err == nil
	if err := ignoreMissing(err); err != nil {
		return err
	}
	// A process that was killed may have left names that are not durable, and we are about
	// to rely on them. The folders that files move to come before those that they leave.
	folders := []string{".", epochsDir}
	if moving {
		folders = []string{plan.name(), filepath.Join(DataDir, plan.name()), DataDir, "."}
	}
	for _, folder := range folders {
		if err := ignoreMissing(syncDir(filepath.Join(dir, folder))); err != nil {
			return osfile.Explain(err)
		}
	}
	leftovers, err := matching(dir, halfWritten)
	for _, path := range leftovers {
		err = cmp.Or(err, Remove(path))
	}
	if err != nil {
		return err
	}
	if moving {
		return plan.carryOut(dir)
	}
	return FinishSwitch(dir)
}

func (p asidePlan) carryOut(dir string) error {
	folder := filepath.Join(dir, p.name())
	paths, err := matching(dir, ofAnEpoch)
	if err != nil {
		return err
	}
	if err := moveInto(dir, folder, paths); err != nil {
		return err
	}
	if err := p.moveData(dir, folder); err != nil {
		return err
	}
	// Without its group file, the history in there could not be exported.
	if group, err := os.ReadFile(filepath.Join(dir, GroupFile)); err == nil {
		if err := WriteFile(filepath.Join(folder, GroupFile), group, 0o644); err != nil {
			return err
		}
	}
	if p.Mark {
		err = WriteFile(filepath.Join(dir, markFile), []byte(markText), 0o644)
	} else {
		err = Unmark(dir)
	}
	if err != nil {
		return err
	}
	return Remove(filepath.Join(dir, asideFile))
}

// moveData leaves a link or a mount point in place, so that the new store goes on the
// disk that was meant for it, and sets the old one aside within.
func (p asidePlan) moveData(dir, folder string) error {
	data := filepath.Join(dir, DataDir)
	_, notLink := os.Readlink(data)
	entries, unreadable := os.ReadDir(data)
	if notLink != nil || unreadable != nil {
		err := moveInto(dir, folder, []string{data})
		if !errors.Is(err, syscall.EBUSY) && !errors.Is(err, syscall.EXDEV) {
			return ignoreMissing(err)
		}
	}
	var paths []string
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), asidePrefix) && entry.Name() != "lost+found" {
			paths = append(paths, filepath.Join(data, entry.Name()))
		}
	}
	return moveInto(dir, filepath.Join(data, p.name()), paths)
}

func moveInto(dir, folder string, paths []string) error {
	if err := makeDir(folder, OwnerOf(dir)); err != nil {
		return err
	}
	for _, path := range paths {
		if err := move(path, filepath.Join(folder, filepath.Base(path))); err != nil {
			return err
		}
	}
	return nil
}

// IdentityBehind returns the identity of the member whose history is in dir. A folder from
// SetAside holds no copy of that secret, so there it is the one of the home around it.
func IdentityBehind(dir string) (*keys.Identity, error) {
	id, err := ReadIdentity(dir)
	folder, _ := Absolute(dir)
	if errors.Is(err, ErrNoIdentity) && strings.HasPrefix(filepath.Base(folder), asidePrefix) && exists(folder) {
		return ReadIdentity(filepath.Dir(filepath.Clean(folder)))
	}
	return id, err
}

// IsMarked reports whether the home waits to rejoin its group.
func IsMarked(dir string) bool { return exists(filepath.Join(dir, markFile)) }

// Unmark removes the mark, if there is one.
func Unmark(dir string) error { return Remove(filepath.Join(dir, markFile)) }

// exists errs on the side of a file that cannot be looked at.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
