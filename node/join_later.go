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

// choose returns the group to run in, which is either the group in the file given to WithJoin or current, the
// group in the home's own file. The two may be different epochs of one group. current is nil if the home has
// no group file.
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
		return current, nil // ignore the given file, since a member learns of changes from the other members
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

// announce logs news for the user, and arranges for the callback of WithJoinProgress to get the news too, just
// before the ceremony's first report.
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

// isReadded reports whether offered is a proposal that brings the member id back, after the group has removed
// that member. current is the last epoch that the member's home knows of.
func isReadded(id *keys.Identity, current, offered *keys.Group) bool {
	former := offered.Predecessor()
	if former == nil || former.Epoch() <= current.Epoch() {
		return false
	}
	_, was := former.Number(id.ID())
	_, is := offered.Number(id.ID())
	return is && !was
}

// smallestToRejoin is the smallest group that can end an epoch without the votes of one member. A rejoining
// member cannot vote, because it has forgotten its earlier votes.
const smallestToRejoin = 4

// Rejoin prepares a member to come back after it has lost its data or its key share, or has only a backup of
// them. Such a member has forgotten its own votes, so it must never take part in its epoch again.
//
// Rejoin moves the data folder, share.key and certificate.toml into a new folder, whose path it returns. It
// also puts a rejoin marker, the file rejoin.toml, in the home. The next [Open] asks the other members for a
// new epoch with the same members, and waits for that epoch. If you called Rejoin by mistake, [UndoRejoin]
// takes it back.
//
// After a rejoin the node has a new [Node.Origin], so saved indexes are no longer valid. The member's seqs
// continue from its last message that the group delivers. If a message existed only on the lost disk, its seq
// is given to a new message.
//
// groupFile may be empty. If the home's own group file is missing or out of date, pass a copy of the present
// one. If the home already has a rejoin marker, Rejoin only saves groupFile as the home's group file, and
// returns "".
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
	// Set the home's files aside, unless the rejoin marker shows that this is done already. But a crash can
	// leave the marker in a home whose node has rejoined and run since. The files of such a home are set aside
	// again.
	if !home.IsMarkedToRejoin(dir) || exists(dir, home.StartedFile) {
		if setAside, err = home.SetAside(dir, true); err != nil {
			return "", withAdvice(err)
		}
	}
	if isNew {
		err = home.ReplaceGroupFile(dir, g)
	}
	return setAside, withAdvice(err)
}

// hasLeft reports whether the home records that its member was removed from the group. It ignores files that
// it cannot read, because Rejoin must work on a damaged home.
func hasLeft(dir string, g *keys.Group, id *keys.Identity) bool {
	if data, err := os.ReadFile(filepath.Join(dir, home.ChangesFile)); err == nil {
		if saved, err := new(change.Codec).DecodeSavedState(data); err == nil && saved.Dismissed() {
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
