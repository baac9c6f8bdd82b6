package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// choose decides what an offered file means to a home whose group may have changed its
// members. current is nil if the home has no group file.
func (j *joinSettings) choose(dir string, id *keys.Identity, current *keys.Group) (*keys.Group, error) {
	if current == nil || current.ID() == j.offered.ID() {
		return j.adoptOffered(dir, id, current)
	}
	joined := hasKey(dir) || exists(dir, home.StartedFile) || home.IsMarkedToRejoin(dir)
	switch {
	case current.FirstID() != j.offered.FirstID() && (joined || home.HasSuccessors(dir)):
		return nil, fmt.Errorf("the home %s belongs to another group, %s, not to %s in %s; a home serves one group, so make another home for this one",
			dir, describeGroup(current), describeGroup(j.offered), j.file)
	case !joined:
		return j.adoptOffered(dir, id, current)
	case !isReadded(id, current, j.offered):
		return current, nil // a member learns of changes from the others, and needs no file
	}
	if err := j.checkName(dir, id); err != nil {
		return nil, err
	}
	folder, err := home.SetAside(dir, false)
	if err != nil {
		return nil, withAdvice(err)
	}
	j.announce("this former member comes back as a newcomer; its old data is now in " + display.Escape(folder))
	return j.adoptOffered(dir, id, nil)
}

// announce logs news that is no error, and puts it before the first report of progress.
func (j *joinSettings) announce(news string) {
	log.Warn(news)
	report, told := j.progress, false
	if report == nil {
		return
	}
	j.progress = func(p JoinProgress) {
		if !told {
			told = true
			report(JoinProgress{Group: p.Group, Fingerprint: p.Fingerprint, Addrs: p.Addrs, Members: p.Members, Change: news})
		}
		report(p)
	}
}

// isReadded reports whether offered shows that id has left since current, and adds it again.
func isReadded(id *keys.Identity, current, offered *keys.Group) bool {
	former := offered.Predecessor()
	if former == nil || former.Epoch() <= current.Epoch() {
		return false
	}
	_, was := former.Number(id.ID())
	_, is := offered.Number(id.ID())
	return is && !was
}

// smallestToRejoin is the least group that can end an epoch with one member silent.
const smallestToRejoin = 4

// Rejoin is for a member that has lost its data or its share, or holds only a backup, and so
// must never speak in its epoch again. It moves the data, the share and the certificate into
// a folder, which it returns, and marks the home. The next [Open] asks the other members for
// a new epoch with the same members, and waits for it. [UndoRejoin] takes back a mistake.
//
// The member's indexes are new. Its seqs go on from its last message that the group delivers,
// so the seq of a message that only the lost disk held is given out again.
//
// groupFile may be empty. It is the present group file, for a home whose own is missing or
// out of date. On a home that is marked already Rejoin only takes that file, and returns "".
func Rejoin(dir, groupFile string) (setAside string, err error) {
	id, err := home.ReadIdentity(dir)
	if err != nil {
		return "", err
	}
	lock, err := home.Lock(dir)
	if err != nil {
		return "", withAdvice(err)
	}
	defer lock.Close()
	if err := home.Recover(dir); err != nil {
		return "", withAdvice(err)
	}
	g, isNew, err := groupToRejoin(dir, groupFile)
	if err != nil {
		return "", err
	}
	if _, listed := g.Number(id.ID()); !listed {
		return "", fmt.Errorf("%s (%s) is not a member of %s; have a member add it, and join with that file", id.Name(), id.ID(), describeGroup(g))
	}
	if g.Size() < smallestToRejoin {
		return "", fmt.Errorf("a group of %d cannot end its epoch without every member, so none can rejoin it; that takes at least %d, and the only way on is a new group",
			g.Size(), smallestToRejoin)
	}
	if !isNew && hasLeft(dir, g, id) {
		return "", fmt.Errorf("%w, so it cannot rejoin; have a member add it again, and start it with that proposal's file as --join", ErrLeft)
	}
	if !home.IsMarkedToRejoin(dir) || exists(dir, home.StartedFile) { // a crash can leave the mark on a home that has started
		if setAside, err = home.SetAside(dir, true); err != nil {
			return "", withAdvice(err)
		}
	}
	if isNew {
		err = home.ReplaceGroupFile(dir, g)
	}
	return setAside, withAdvice(err)
}

// hasLeft reports whether the home knows that its member was removed. What cannot be read
// shows nothing, as a damaged home is just what Rejoin is for.
func hasLeft(dir string, g *keys.Group, id *keys.Identity) bool {
	if data, err := os.ReadFile(filepath.Join(dir, home.ChangesFile)); err == nil {
		if ledger, err := new(change.Codec).DecodeSavedState(data); err == nil && ledger.Dismissed() {
			return true
		}
	}
	s, err := store.Open(store.Options{Dir: filepath.Join(dir, home.DataDir), Group: g, Member: id.ID(), ReadOnly: true})
	if err != nil {
		return false
	}
	defer s.Close()
	c := s.Membership()
	return c.Holds(g) && !c.Lists(c.Latest(), id.ID())
}

func groupToRejoin(dir, groupFile string) (g *keys.Group, isNew bool, err error) {
	own, err := home.ReadGroup(dir)
	switch {
	case groupFile == "" && errors.Is(err, home.ErrNotJoined):
		return nil, false, fmt.Errorf("the home %s has no %s; copy that from a running member, and name it", dir, home.GroupFile)
	case groupFile == "":
		return own, false, err
	}
	given, err := readGroupFile(groupFile)
	switch {
	case err != nil || own == nil:
		return given, true, err
	case given.FirstID() != own.FirstID():
		return nil, false, fmt.Errorf("%s is of another group, %s, than the home's %s", groupFile, describeGroup(given), describeGroup(own))
	case given.Epoch() < own.Epoch() && hasKey(dir):
		return nil, false, fmt.Errorf("%s is of epoch %d, which is older than the home's epoch %d; leave it out, or copy %s from a running member",
			groupFile, given.Epoch(), own.Epoch(), home.GroupFile)
	case given.ID() == own.ID():
		return own, false, nil
	}
	return given, true, nil
}
