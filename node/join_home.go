package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// A home joins by writing, in this order: the group file, the ceremony's state,
// the share, the certificate. Then it removes the state. It can resume from
// between any two.

type joinSettings struct {
	file     string
	offered  *keys.Group // nil without WithJoin
	progress func(JoinProgress)
}

// stateFile is named for its group. So a home that takes up another group and
// then comes back still has its share, and still cannot sign a second key.
func stateFile(dir string, g *keys.Group) string {
	id := g.ID()
	return filepath.Join(dir, fmt.Sprintf("ceremony-%x.key", id[:8]))
}

// group returns the group that the node is to run in, and makes an offered one
// the home's own. The home must be locked.
func (j joinSettings) group(dir string, id *keys.Identity) (*keys.Group, error) {
	current, err := home.ReadGroup(dir)
	if j.offered == nil || err != nil && !errors.Is(err, home.ErrNotJoined) {
		return current, err
	}
	if _, ok := j.offered.Number(id.ID()); !ok {
		return nil, fmt.Errorf("%s (%s) is not a member of %s in %s; check the home, or have the file made anew with this member's line",
			id.Name(), id.ID(), describeGroup(j.offered), j.file)
	}
	if current != nil && current.ID() == j.offered.ID() {
		return j.offered, nil // its addresses serve this run; the home's may have been edited
	}
	if err := j.checkFree(dir, id, current); err != nil {
		return nil, err
	}
	return j.offered, home.WriteFile(filepath.Join(dir, home.GroupFile), j.offered.Marshal(), 0o644)
}

// checkFree refuses if others may be relying on this home's share in another
// group. current is nil if the home has no group file.
func (j joinSettings) checkFree(dir string, id *keys.Identity, current *keys.Group) error {
	const wayOn = "a home serves one group, so make another with `bcrb-node init --home DIR`"
	hasKey := exists(dir, home.ShareFile) || exists(dir, home.CertificateFile)
	switch {
	case hasKey && current != nil:
		return fmt.Errorf("the home %s belongs to another group, %s, not to %s in %s; %s",
			dir, describeGroup(current), describeGroup(j.offered), j.file, wayOn)
	case hasKey && !certifies(dir, j.offered):
		return fmt.Errorf("the home %s holds the key of another group than %s in %s; %s", dir, describeGroup(j.offered), j.file, wayOn)
	case current == nil:
		return nil
	}
	path := stateFile(dir, current)
	saved, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	// A state that cannot be read cannot be resumed either, so it is no reason to stay.
	if signed, _ := dkg.HasSigned(id, current, saved); !signed {
		return nil
	}
	old := filepath.Join(dir, home.GroupFile)
	return fmt.Errorf("the home %s has signed the key of another group, %s, whose members may be running on it; "+
		"join with %s to finish that, or, if they agree that it failed, move that file away and join again (the share stays in %s)",
		dir, describeGroup(current), old, filepath.Base(path))
}

func certifies(dir string, g *keys.Group) bool {
	data, err := os.ReadFile(filepath.Join(dir, home.CertificateFile))
	if err == nil {
		_, err = keys.ParseCertificate(data, g)
	}
	return err == nil
}

// keyring returns the home's keys, after holding the ceremony if that is asked
// for and still due.
func (j joinSettings) keyring(ctx context.Context, dir string, net *bootstrap.Network) (*keys.Keyring, error) {
	if j.offered != nil {
		if err := j.join(ctx, dir, net); err != nil {
			return nil, err
		}
	}
	ring, err := home.ReadKeyring(dir)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(stateFile(dir, ring.Group())); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("remove the finished ceremony's secrets: %w", err)
	}
	return ring, nil
}

func (j joinSettings) join(ctx context.Context, dir string, net *bootstrap.Network) error {
	state := stateFile(dir, j.offered)
	hasShare, hasCert := exists(dir, home.ShareFile), exists(dir, home.CertificateFile)
	switch {
	case hasShare && hasCert:
		return nil
	case exists(dir, filepath.Base(state)): // resume
	// With no state, a new ceremony could sign a second key for this group.
	case hasCert:
		return fmt.Errorf("the home %s has joined its group but lost %s; restore that from a backup, or form a new group", dir, home.ShareFile)
	case hasShare:
		return fmt.Errorf("the home %s has joined its group but lost %s; copy that from any other member", dir, home.CertificateFile)
	}
	cert, share, err := net.HoldCeremony(ctx, bootstrap.CeremonyConfig{StateFile: state, Progress: j.progress})
	if err != nil {
		return explainCeremony(err)
	}
	if err := keep(filepath.Join(dir, home.ShareFile), share.Marshal()); err != nil {
		return err
	}
	return home.WriteFile(filepath.Join(dir, home.CertificateFile), cert.Marshal(), 0o644)
}

// keep writes a secret, unless a run that was cut short has written the same.
func keep(path string, data []byte) error {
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
		return fmt.Errorf("%w; restore %s and %s from a backup, or form a new group", err, home.ShareFile, home.CertificateFile)
	case errors.Is(err, dkg.ErrBadState):
		return fmt.Errorf("%w; restore the file, or have all members start afresh with a new group file", err)
	}
	return err
}

// serveCertificate lets members that missed the end of the ceremony finish it.
func serveCertificate(net *bootstrap.Network, ring *keys.Keyring) (stop func()) {
	return net.ServeCertificate(ring.Certificate())
}

func describeGroup(g *keys.Group) string {
	return fmt.Sprintf("%q (fingerprint %s)", g.Name(), g.Fingerprint())
}

// exists errs on the side of a file that cannot be looked at.
func exists(dir, name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return !errors.Is(err, fs.ErrNotExist)
}
