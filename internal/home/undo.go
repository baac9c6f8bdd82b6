package home

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

var asideName = regexp.MustCompile(`^` + asidePrefix + `[0-9]+$`)

// An Undo reverses the SetAside that marked a home to rejoin.
type Undo struct {
	Folder string      // the folder that holds the files that were set aside
	Group  *keys.Group // the epoch of the keys in that folder

	dir  string
	plan asidePlan
}

// PlanUndo checks that the files which were set aside can be put back, and changes nothing. It does not check
// the store's content. Its error says why putting the files back could make the member contradict itself, or
// would give a home that cannot run.
func PlanUndo(dir string) (*Undo, error) {
	if !IsMarkedToRejoin(dir) {
		return nil, fmt.Errorf("the home %s is not waiting to rejoin, so there is nothing to undo; if it has rejoined and taken part in a new epoch, what it set aside must never run again", dir)
	}
	group, err := ReadGroup(dir)
	if err != nil {
		return nil, err
	}
	u := &Undo{dir: dir, plan: asidePlan{Undo: true}}
	if u.plan.Folder, err = markedFolder(dir, group); err != nil {
		return nil, err
	}
	u.Folder = filepath.Join(dir, u.plan.name())
	if err := u.checkNoNewState(); err != nil {
		return nil, err
	}
	if err := u.checkComplete(); err != nil {
		return nil, err
	}
	if u.Group.ID() != group.ID() {
		return nil, fmt.Errorf("the keys in %s are of epoch %d, but the home's %s is of epoch %d, so they are out of date; go on with the rejoin",
			u.Folder, u.Group.Epoch(), GroupFile, group.Epoch())
	}
	return u, nil
}

// markedFolder returns the number N of the folder set-aside-N into which the files were moved when the rejoin
// marker was written. The marker records N, unless an earlier release wrote it. In that case exactly one
// set-aside folder must be of the home's epoch. Taking the highest N would not do, because numbers are reused.
func markedFolder(dir string, g *keys.Group) (int64, error) {
	type mark struct {
		Version int64 `toml:"version"`
		Folder  int64 `toml:"folder"`
	}
	found, err := load(dir, rejoinMarkerFile, func(data []byte) (mark, error) {
		return textfile.Parse[mark](data, textfile.Format{Kind: "mark of a rejoin", Version: 1})
	})
	if err != nil || found.Folder != 0 {
		return found.Folder, err
	}
	folders, err := matching(dir, asideName)
	if err != nil {
		return 0, err
	}
	var fitting []string
	for _, folder := range folders {
		if theirs, err := ReadGroup(folder); err == nil && theirs.ID() == g.ID() {
			fitting = append(fitting, filepath.Base(folder))
		}
	}
	switch len(fitting) {
	case 0:
		return 0, fmt.Errorf("no %sN folder in %s is of the home's epoch %d; go on with the rejoin", asidePrefix, dir, g.Epoch())
	case 1:
		return strconv.ParseInt(strings.TrimPrefix(fitting[0], asidePrefix), 10, 64)
	}
	return 0, fmt.Errorf("%s are all of this epoch, and only the last one made may run; move the others out of %s", strings.Join(fitting, ", "), dir)
}

// checkNoNewState returns an error if, since the files were set aside, the home has done anything that the
// old files do not record.
//
// A new state file of a key ceremony is allowed, because the member simply continues from it. But if there is
// both an old and a new state for the same ceremony, the member has sent two different deals, and it must
// continue with the new state. So the old files cannot be put back.
func (u *Undo) checkNoNewState() error {
	paths, err := matching(u.dir, epochFileName)
	if err != nil {
		return err
	}
	for _, path := range paths {
		switch name := filepath.Base(path); {
		case name == ChangesFile && !isManaged(path):
		case !successorName.MatchString(name):
			return fmt.Errorf("%s is new since the rejoin, so this member may have taken part in a new epoch; go on with the rejoin", path)
		case exists(filepath.Join(u.Folder, name)):
			return errors.New("this member has dealt in one key ceremony both before and after the rejoin, and its old state would contradict the new; go on with the rejoin")
		}
	}
	data := filepath.Join(u.dir, DataDir)
	stored, _ := storeEntries(data) // if the folder cannot be read, the move reports that
	if len(stored) > 0 {
		return fmt.Errorf("%s has a store again, so this member may have taken part in a new epoch; go on with the rejoin", data)
	}
	if exists(filepath.Join(u.Folder, DataDir)) && exists(data) {
		if left, _ := os.ReadDir(data); isManaged(data) || len(left) > 0 {
			return fmt.Errorf("%s is in the way of the old data folder; unmount or remove it, and try again", data)
		}
	}
	return nil
}

func (u *Undo) checkComplete() error {
	if !exists(u.Folder) {
		return fmt.Errorf("%s is missing; put that very folder back, never a backup, or go on with the rejoin", u.Folder)
	}
	if stored, _ := storeEntries(StoreDir(u.Folder)); len(stored) == 0 {
		return fmt.Errorf("%s has no store, and without its record of votes this member could contradict them; go on with the rejoin", u.Folder)
	}
	if _, retired, err := Retired(u.Folder); err != nil {
		return err
	} else if retired {
		return fmt.Errorf("the store in %s is retired, as the other members have shown it to be out of date; go on with the rejoin", u.Folder)
	}
	ring, err := readKeyring(u.dir, func(name string) string {
		if target, err := os.Readlink(filepath.Join(u.Folder, name)); err == nil && !filepath.IsAbs(target) {
			return target // a relative link was made in the home, so resolve it from there
		}
		return filepath.Join(u.plan.name(), name)
	})
	if errors.Is(err, ErrNotJoined) {
		return fmt.Errorf("%s lacks one of %s, so it cannot run; go on with the rejoin", u.Folder, strings.Join(keyFiles, ", "))
	} else if err != nil {
		return err
	}
	u.Group = ring.Group()
	return nil
}

// CarryOut moves the files back and removes the rejoin marker. If a crash interrupts it, Recover finishes the
// work. The caller holds the home's lock.
func (u *Undo) CarryOut() error {
	var folder osfile.Locks
	defer folder.Close()
	if err := folder.Dir(u.Folder); errors.Is(err, osfile.ErrLocked) {
		return fmt.Errorf("%s is %w by an export; wait for that to end, or stop it", u.Folder, ErrInUse)
	} else if err != nil {
		return err
	}
	// Earlier releases cannot finish an undo. Version 2 makes them refuse the home, instead of running with
	// only half of the files moved back.
	text := fmt.Sprintf("version = 2\nfolder = %d\nundo = true\n", u.plan.Folder)
	if err := WriteFile(filepath.Join(u.dir, asideFile), []byte(text), 0o644); err != nil {
		return err
	}
	return u.plan.moveBack(u.dir)
}

func (p asidePlan) moveBack(dir string) error {
	folder, data := filepath.Join(dir, p.name()), filepath.Join(dir, DataDir)
	within := filepath.Join(data, p.name())
	paths, err := matching(folder, epochFileName)
	if err := ignoreMissing(err); err != nil {
		return err
	}
	if old := filepath.Join(folder, DataDir); exists(old) {
		if err := ignoreMissing(os.Remove(data)); err != nil { // os.Remove fails unless the folder is empty
			return err
		}
		paths = append(paths, old)
	} else if exists(within) {
		stored, err := storeEntries(within)
		if err == nil {
			err = moveInto(dir, data, stored)
		}
		if err != nil {
			return err
		}
	}
	if err := moveInto(dir, dir, paths); err != nil {
		return err
	}
	if err := Remove(filepath.Join(folder, GroupFile)); err != nil {
		return err
	}
	// Remove the folders that are now empty. If someone has put another file in one, the removal fails and that
	// folder stays.
	_, _ = os.Remove(within), os.Remove(folder)
	if err := RemoveRejoinMarker(dir); err != nil {
		return err
	}
	return Remove(filepath.Join(dir, asideFile))
}
