package home

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

const (
	// StartedFile records that the home has had a store. It is outside the data folder, so that a node can
	// tell that the data folder has been lost.
	StartedFile = "started.toml"

	// rejoinMarkerFile is the rejoin marker. A node whose home has it asks to rejoin the group as a newcomer.
	rejoinMarkerFile = "rejoin.toml"
	rejoinMarkerText = "# This member has lost its data, and waits for the next epoch.\nversion = 1\nfolder = %d\n"

	// asideFile records the plan for a move of files, and exists only during that move. After a crash,
	// Recover uses it to finish the move.
	asideFile   = "setting-aside.toml"
	asidePrefix = "set-aside-"
)

// epochNames matches the files and folders, other than the store, on which a member's past votes and
// signatures may depend. SetAside moves them all.
const epochNames = `(started\.toml|share\.key|certificate\.toml|changes|epochs|(ceremony|successor-[0-9]+)-[0-9a-f]{16}\.key)`

var (
	epochFileName = regexp.MustCompile(`^` + epochNames + `$`)
	// halfWritten matches the temporary files that a crash in WriteFile can leave for those names. They may
	// hold secrets.
	halfWritten = regexp.MustCompile(`^\.\.?` + epochNames + `(\.pending)?\.[0-9]+$`)
)

type asidePlan struct {
	Version int64 `toml:"version"`
	Folder  int64 `toml:"folder"`
	Mark    bool  `toml:"mark"`
	Undo    bool  `toml:"undo"` // move the files back out of the folder
}

func (p asidePlan) name() string { return fmt.Sprint(asidePrefix, p.Folder) }

// SetAside moves the home's data, and the keys that belong to an epoch, into a new folder set-aside-N, and
// returns that folder. If mark is true, it then writes the rejoin marker. It deletes no data and no key. The
// caller holds the home's lock.
func SetAside(dir string, mark bool) (folder string, err error) {
	plan := asidePlan{Folder: 1, Mark: mark}
	for exists(filepath.Join(dir, plan.name())) || exists(filepath.Join(dir, DataDir, plan.name())) {
		plan.Folder++
	}
	if err := cmp.Or(FinishSwitch(dir), checkReplaceable(filepath.Join(dir, GroupFile))); err != nil {
		return "", err
	}
	if _, err := movable(dir); err != nil {
		return "", err
	}
	// If the data folder is a broken link, refuse. The data may be intact on a volume that is not mounted,
	// and the link also says where the new data belongs.
	if err := osfile.CheckLinks(filepath.Join(dir, DataDir)); err != nil {
		return "", fmt.Errorf("%w; if that disk is lost, make an empty folder there, or remove the link", err)
	}
	text := fmt.Sprintf("version = 1\nfolder = %d\nmark = %t\n", plan.Folder, plan.Mark)
	if err := WriteFile(filepath.Join(dir, asideFile), []byte(text), 0o644); err != nil {
		return "", err
	}
	return filepath.Join(dir, plan.name()), plan.carryOut(dir)
}

// movable returns the files that SetAside must move.
func movable(dir string) ([]string, error) {
	paths, err := matching(dir, epochFileName)
	for _, path := range paths {
		if !isLink(path) && osfile.IsMountPoint(path) {
			return nil, fmt.Errorf("%s must be moved aside, but is a mount point; put a plain copy of it in its place, and try again", path)
		}
	}
	return paths, err
}

func readPlan(dir string) (asidePlan, error) {
	return load(dir, asideFile, func(data []byte) (asidePlan, error) {
		return textfile.Parse[asidePlan](data, textfile.Format{Kind: "note of a move", Version: 2, Oldest: 1})
	})
}

// RecoverUndo calls [Recover]. If that completes an interrupted [Undo], it returns the folder from which the
// files were moved back.
func RecoverUndo(dir string) (folder string, err error) {
	plan, _ := readPlan(dir) // if the plan is damaged, Recover reports that
	if err := Recover(dir); err != nil || !plan.Undo {
		return "", err
	}
	return filepath.Join(dir, plan.name()), nil
}

// Recover completes whatever change to the home's files a crash has cut short. The
// caller holds the lock.
func Recover(dir string) error {
	plan, err := readPlan(dir)
	moving := err == nil
	if err := ignoreMissing(err); err != nil {
		return err
	}
	// A killed process may have left renames that are not durable yet, and we are about to rely on them. So
	// sync the folders first. The destination of a move is synced before its source, so that a power cut
	// cannot lose a file.
	folders := []string{".", epochsDir}
	if moving {
		folders = []string{plan.name(), filepath.Join(DataDir, plan.name()), DataDir, "."}
	}
	if plan.Undo {
		slices.Reverse(folders)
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
	if err := cmp.Or(err, recoverManaged(dir)); err != nil {
		return err
	}
	switch {
	case plan.Undo:
		return plan.moveBack(dir)
	case moving:
		return plan.carryOut(dir)
	}
	return finishSwitchIfWritable(dir)
}

func (p asidePlan) carryOut(dir string) error {
	folder := filepath.Join(dir, p.name())
	paths, err := movable(dir)
	if err := cmp.Or(err, makeDir(folder, OwnerOf(dir))); err != nil {
		return err
	}
	// Copy the group file into the set-aside folder, because exporting the old history needs it. Do that before
	// the other files move, because ReadGroup needs the certificate to choose the right epoch's group file.
	if g, err := ReadGroup(dir); err == nil && !exists(filepath.Join(folder, GroupFile)) {
		if err := WriteFile(filepath.Join(folder, GroupFile), g.Marshal(), 0o644); err != nil {
			return err
		}
	}
	for _, path := range paths {
		if target, err := os.Readlink(path); err == nil {
			log.Errorf("the link %s moves to %s, and %s keeps the old content; the new %s will be a plain file in the home", path, folder, target, filepath.Base(path))
		}
	}
	if err := moveInto(dir, folder, paths); err != nil {
		return err
	}
	if err := p.moveData(dir, folder); err != nil {
		return err
	}
	if p.Mark {
		err = WriteFile(filepath.Join(dir, rejoinMarkerFile), fmt.Appendf(nil, rejoinMarkerText, p.Folder), 0o644)
	} else {
		err = RemoveRejoinMarker(dir)
	}
	if err != nil {
		return err
	}
	return Remove(filepath.Join(dir, asideFile))
}

// moveData moves the data folder into folder. If the data folder is a link or a mount point, it stays in
// place, so that the new store goes on the disk that was meant for it. The old store then moves into a
// subfolder of the data folder.
func (p asidePlan) moveData(dir, folder string) error {
	data := filepath.Join(dir, DataDir)
	paths, unreadable := storeEntries(data)
	if !isLink(data) || unreadable != nil {
		err := moveInto(dir, folder, []string{data})
		if !errors.Is(err, syscall.EBUSY) && !errors.Is(err, syscall.EXDEV) {
			return ignoreMissing(err)
		}
	}
	return moveInto(dir, filepath.Join(data, p.name()), paths)
}

// storeEntries returns the paths in a data folder that belong to its store.
func storeEntries(data string) (paths []string, err error) {
	entries, err := os.ReadDir(data)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), asidePrefix) && entry.Name() != "lost+found" {
			paths = append(paths, filepath.Join(data, entry.Name()))
		}
	}
	return paths, err
}

// StoreDir returns the data folder that belongs to dir, which is a home or a folder that SetAside has
// returned.
func StoreDir(dir string) string {
	data := filepath.Join(dir, DataDir)
	around, name := filepath.Split(filepath.Clean(dir))
	if !asideName.MatchString(name) {
		return data
	}
	if target, err := os.Readlink(data); err == nil && !filepath.IsAbs(target) {
		return filepath.Join(around, target) // a relative link was made in the home, so resolve it from there
	}
	if within := filepath.Join(around, DataDir, name); !exists(data) && exists(within) {
		return within
	}
	return data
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

// IdentityOfHistory returns the identity of the member whose history is in dir. A folder from SetAside holds
// no identity key, so for such a folder it reads the identity of the home that contains the folder.
func IdentityOfHistory(dir string) (*keys.Identity, error) {
	id, err := ReadIdentity(dir)
	folder, _ := Absolute(dir)
	if errors.Is(err, ErrNoIdentity) && strings.HasPrefix(filepath.Base(folder), asidePrefix) && exists(folder) {
		return ReadIdentity(filepath.Dir(filepath.Clean(folder)))
	}
	return id, err
}

// IsMarkedToRejoin reports whether the home has the rejoin marker, and so waits to rejoin its group.
func IsMarkedToRejoin(dir string) bool { return exists(filepath.Join(dir, rejoinMarkerFile)) }

// RemoveRejoinMarker removes the rejoin marker, if there is one.
func RemoveRejoinMarker(dir string) error { return Remove(filepath.Join(dir, rejoinMarkerFile)) }

// exists returns false only if path is certainly missing. If Lstat fails in any other way, it returns true.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
