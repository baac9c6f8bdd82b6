package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// joinSettings holds what WithJoin and WithJoinProgress have set.
//
// A home joins by writing four files in this order: the group file, the ceremony's state, the key share and
// the certificate, which is the group key signed by all members. It then removes the ceremony's state. After a
// crash between any two steps, the next Open can resume.
type joinSettings struct {
	file     string
	offered  *keys.Group // the group in the file given to WithJoin; nil without that option
	progress func(JoinProgress)
}

// group returns the group that the node is to run in. If a group file was given to WithJoin, that file may
// first be copied into the home; see choose. The home must be locked.
func (j *joinSettings) group(dir string, id *keys.Identity) (*keys.Group, error) {
	g, err := home.ReadGroup(dir)
	if j.offered != nil && (err == nil || errors.Is(err, home.ErrNotJoined)) {
		g, err = j.choose(dir, id, g)
	}
	if err != nil {
		return nil, err
	}
	warnOfMistakes(dir, id, g)
	return g, nil
}

// adoptOffered saves the group file that was given to WithJoin as the home's own group file, and returns the
// group to run in. If the home already has the file of that same epoch, only edits to the addresses are taken
// over. current is the group in the home's own file, or nil if the home has no such file.
func (j joinSettings) adoptOffered(dir string, id *keys.Identity, current *keys.Group) (*keys.Group, error) {
	self, ok := j.offered.Number(id.ID())
	if !ok {
		return nil, fmt.Errorf("%s (%s) is not a member of %s in %s; check the home, or have the file made anew with this member's line",
			id.Name(), id.ID(), describeGroup(j.offered), j.file)
	}
	if err := j.checkName(dir, id); err != nil {
		return nil, err
	}
	if current != nil && current.ID() == j.offered.ID() {
		return j.adoptAddrs(dir, self, current)
	}
	if err := j.checkNoOtherGroup(dir, id, current); err != nil {
		return nil, err
	}
	if err := home.WriteLastJoin(dir, j.offered); err != nil {
		return nil, err
	}
	return j.offered, home.WriteFile(filepath.Join(dir, home.GroupFile), j.offered.Marshal(), 0o644)
}

// otherName returns the name under which g lists id, and whether that differs from the identity's own name.
// The comparison ignores case, as a group does.
func otherName(id *keys.Identity, g *keys.Group) (string, bool) {
	self, ok := g.Number(id.ID())
	if !ok {
		return "", false
	}
	listed := g.Member(self).Name
	return listed, !strings.EqualFold(listed, id.Name())
}

// checkName refuses the file given to WithJoin if it lists this member under another name than the identity
// has. It lets the file pass if this member has already signed that group's key in a ceremony, because the
// other members may then depend on this member's key share.
func (j joinSettings) checkName(dir string, id *keys.Identity) error {
	listed, differs := otherName(id, j.offered)
	if !differs || hasKey(dir) {
		return nil
	}
	signed, err := hasSigned(dir, id, j.offered)
	if signed || err != nil {
		return err
	}
	return fmt.Errorf("%s lists %s (%s) under the name %s, which all its messages would bear for good; "+
		"have the file made anew with this member's own line, or, if that name is meant, put it in %s",
		j.file, id.Name(), id.ID(), listed, filepath.Join(dir, home.IdentityFile))
}

// warnOfMistakes logs the mistakes in g that do not keep a node from running. It logs them as errors, because
// only errors are shown by default.
func warnOfMistakes(dir string, id *keys.Identity, g *keys.Group) {
	if listed, differs := otherName(id, g); differs {
		log.Errorf("the group lists %s under the name %s, which all its messages bear; form a new group, or, if that name is meant, put it in %s",
			id.Name(), listed, filepath.Join(dir, home.IdentityFile))
	}
	for _, m := range g.Members() {
		for _, addr := range m.Addrs {
			if err := textfile.CheckTransport(addr); err != nil {
				log.Errorf("group file, member %s: %s", m.Name, display.Escape(err.Error()))
			}
		}
	}
}

func hasKey(dir string) bool { return exists(dir, home.ShareFile) || exists(dir, home.CertificateFile) }

// checkNoOtherGroup refuses the group given to WithJoin if the members of another group may depend on this
// home's key share. current is the home's present group, or nil if it has no group file.
func (j joinSettings) checkNoOtherGroup(dir string, id *keys.Identity, current *keys.Group) error {
	const advice = "a home serves one group, so make another home for this one"
	switch {
	case hasKey(dir) && current != nil:
		return fmt.Errorf("the home %s belongs to another group, %s, not to %s in %s; %s",
			dir, describeGroup(current), describeGroup(j.offered), j.file, advice)
	case hasKey(dir) && !certifies(dir, j.offered):
		return fmt.Errorf("the home %s holds the key of another group than %s in %s; %s", dir, describeGroup(j.offered), j.file, advice)
	case current == nil:
		return nil
	}
	signed, err := hasSigned(dir, id, current)
	if !signed {
		return err
	}
	old := filepath.Join(dir, home.GroupFile)
	return fmt.Errorf("the home %s has signed the key of another group, %s, whose members may be running on it; "+
		"join with %s to finish that, or, if they agree that it failed, move that file away and join again (the share stays in %s)",
		dir, describeGroup(current), old, filepath.Base(stateFile(dir, current)))
}

func certifies(dir string, g *keys.Group) bool {
	data, err := os.ReadFile(filepath.Join(dir, home.CertificateFile))
	if err == nil {
		_, err = keys.ParseCertificate(data, g)
	}
	return err == nil
}

// finishJoining holds the group's first key ceremony, if WithJoin asked for it and it is not done yet. It
// then removes the ceremony's secrets.
func (j joinSettings) finishJoining(ctx context.Context, dir string, g *keys.Group, net *bootstrap.Network) error {
	if j.offered != nil && j.offered.ID() == g.ID() {
		if err := j.join(ctx, dir, net); err != nil {
			return err
		}
	}
	if _, err := home.ReadKeyring(dir); err != nil {
		return err
	}
	if err := removeStates(dir, g); err != nil {
		return fmt.Errorf("remove the ceremony's secrets: %w", err)
	}
	return nil
}

func (j joinSettings) join(ctx context.Context, dir string, net *bootstrap.Network) error {
	state := stateFile(dir, j.offered)
	hasShare, hasCert := exists(dir, home.ShareFile), exists(dir, home.CertificateFile)
	switch {
	case hasShare && hasCert:
		return nil
	case exists(dir, filepath.Base(state)): // an unfinished ceremony, which resumes below
	// The home has lost its share or its certificate, and has no ceremony to resume. Starting a new ceremony
	// could make it sign a second key for this group.
	case hasCert, hasShare:
		return lostKeyError(dir)
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	cert, share, err := net.HoldCeremony(ctx, bootstrap.CeremonyConfig{StateFile: state, Progress: func(p JoinProgress) {
		if explainLaterEpoch(net, j.offered, p.Waiting) > j.offered.Faults() {
			stop(errLaterEpoch)
		}
		if j.progress != nil {
			j.progress(p)
		}
	}})
	if err != nil && errors.Is(context.Cause(ctx), errLaterEpoch) {
		return errLaterEpoch
	} else if err != nil {
		return explainCeremony(err)
	}
	if err := writeSecretOnce(filepath.Join(dir, home.ShareFile), share.Marshal()); err != nil {
		return err
	}
	return home.WriteFile(filepath.Join(dir, home.CertificateFile), cert.Marshal(), 0o644)
}

// laterEpochAdvice is for a home that tries to hold the first ceremony of a group which is already in a later
// epoch. The group could not have started unless this member had signed its first key. So the member must have
// joined before, and then lost its data.
const laterEpochAdvice = "so this member has joined before and lost its data; copy " + home.GroupFile + " from a running member, and with that file " + home.RejoinAdvice

var errLaterEpoch = errors.New("the other members run this group in a later epoch, " + laterEpochAdvice)

// explainLaterEpoch looks at the members for which the first key ceremony is waiting, and counts those that
// already run the group in a later epoch. It also sets the Reason of each such member in waiting. The ceremony
// cannot find this out itself, because those members no longer hold the first epoch's certificate, which would
// show that the ceremony is over.
func explainLaterEpoch(net *bootstrap.Network, first *keys.Group, waiting []bootstrap.AwaitedMember) (count int) {
	for _, m := range first.Members() {
		i := slices.IndexFunc(waiting, func(w bootstrap.AwaitedMember) bool { return w.Name == m.Name })
		if i >= 0 && manager.HasPassedFirstEpoch(net.Host(), first.ID(), m.ID) {
			waiting[i].Reason = "it runs this group in a later epoch, " + laterEpochAdvice
			count++
		}
	}
	return count
}

// writeSecretOnce creates a secret file, and never replaces one. It succeeds if an interrupted run has
// already written the same content.
func writeSecretOnce(path string, data []byte) error {
	err := home.CreateFile(path, data, 0o600)
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	old, err := os.ReadFile(path)
	if err == nil && !bytes.Equal(old, data) {
		return fmt.Errorf("%s holds another share, and is never replaced; move it away and join again", path)
	}
	return err
}

func explainCeremony(err error) error {
	_, badDeal := errors.AsType[*dkg.BadDealError](err)
	switch {
	case badDeal:
		return fmt.Errorf("the key ceremony failed: %w; start afresh with a new group file, without that member unless it is mended", err)
	case errors.Is(err, dkg.ErrShareLost):
		return fmt.Errorf("%w; %s", err, home.RejoinAdvice)
	case errors.Is(err, dkg.ErrBadState):
		return fmt.Errorf("%w; restore the file, or have all members start afresh with a new group file", err)
	}
	return err
}

func describeGroup(g *keys.Group) string {
	return fmt.Sprintf("%q (fingerprint %s)", g.Name(), g.Fingerprint())
}

// exists reports whether dir has an entry of that name. If it cannot tell, it returns true.
func exists(dir, name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return !errors.Is(err, fs.ErrNotExist)
}
