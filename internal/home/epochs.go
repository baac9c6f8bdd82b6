package home

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/bcrb-net/bcrb/keys"
)

// The three key files (group file, certificate and key share) in the home itself belong to the present epoch.
// The key files of an ended epoch that the node still serves are in epochs/N, where N is the epoch's number.
const (
	epochsDir = "epochs"
	// Switch writes the next epoch's key files in draftDir, and then renames that folder to nextDir. From
	// that rename on, the new files are the valid ones, whether they are still in nextDir or have been moved
	// into the home. So a crash can never leave a mix of two epochs' files.
	draftDir = "draft"
	nextDir  = "next"
)

var keyFiles = []string{GroupFile, CertificateFile, ShareFile}

// presentPath returns the path, relative to the home, of one of the present epoch's key files.
func presentPath(dir, name string) string {
	moving := filepath.Join(epochsDir, nextDir, name)
	if _, err := os.Lstat(filepath.Join(dir, moving)); err == nil {
		return moving
	}
	return name
}

// Switch atomically replaces the home's key files with the given ones. If a file cannot be replaced because it
// is a read-only link or mount point, its new version stays in nextDir and is used from there. Switch does not
// fail for that, because the group has already adopted the new epoch and needs this member in it.
func Switch(dir string, g *keys.Group, cert *keys.Certificate, share *keys.Share) error {
	if err := FinishSwitch(dir); err != nil {
		return err
	}
	draft := filepath.Join(dir, epochsDir, draftDir)
	if err := writeKeyFiles(dir, draft, g, cert, share); err != nil {
		return err
	}
	if err := move(draft, filepath.Join(dir, epochsDir, nextDir)); err != nil {
		return err
	}
	return finishSwitchIfWritable(dir)
}

func finishSwitchIfWritable(dir string) error {
	err := FinishSwitch(dir)
	if errors.Is(err, ErrReadOnly) {
		log.Errorf("the present epoch's file stays in %s, because %v", filepath.Join(dir, epochsDir, nextDir), err)
		return nil
	}
	return err
}

// FinishSwitch completes a Switch that a crash has cut short, if there is one.
func FinishSwitch(dir string) error {
	next := filepath.Join(dir, epochsDir, nextDir)
	if _, err := os.Lstat(next); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var stuck error
	for _, name := range keyFiles {
		if err := install(dir, name); errors.Is(err, ErrReadOnly) {
			stuck = err
		} else if err != nil {
			return err
		}
	}
	if err := syncDir(dir); err != nil {
		return err
	}
	if stuck != nil {
		return stuck
	}
	return Remove(next)
}

// install moves one key file from nextDir into the home, unless it has been moved already.
func install(dir, name string) error {
	from, to := filepath.Join(dir, epochsDir, nextDir, name), filepath.Join(dir, name)
	if !exists(from) {
		return nil
	}
	if !isLink(to) {
		if err := rename(from, to); !errors.Is(err, syscall.EBUSY) && !errors.Is(err, syscall.EXDEV) {
			return err
		}
	}
	if name == GroupFile {
		if err := copyFile(from, filepath.Join(dir, groupCopyFile)); err != nil {
			return err
		}
	}
	// The Remove below syncs nextDir. That also makes it durable that the key files which were renamed earlier
	// have left nextDir. So sync the home first, to make their arrival there durable. Otherwise a power cut
	// could leave them in neither folder.
	if err := cmp.Or(copyFile(from, to), syncDir(dir)); err != nil {
		return err
	}
	return Remove(from)
}

func writeKeyFiles(dir, folder string, g *keys.Group, cert *keys.Certificate, share *keys.Share) error {
	if err := makeDir(folder, OwnerOf(dir)); err != nil {
		return err
	}
	if err := WriteFile(filepath.Join(folder, GroupFile), g.Marshal(), 0o644); err != nil {
		return err
	}
	if err := WriteFile(filepath.Join(folder, CertificateFile), cert.Marshal(), 0o644); err != nil {
		return err
	}
	return WriteFile(filepath.Join(folder, ShareFile), share.Marshal(), 0o600)
}

func epochDir(epoch uint64) string { return filepath.Join(epochsDir, strconv.FormatUint(epoch, 10)) }

// KeepEpoch copies the present epoch's key files to epochs/N, so that they are still there after Switch.
func KeepEpoch(dir string, ring *keys.Keyring) error {
	share, err := load(dir, presentPath(dir, ShareFile), keys.ParseShare)
	if err != nil {
		return err
	}
	return writeKeyFiles(dir, filepath.Join(dir, epochDir(ring.Group().Epoch())), ring.Group(), ring.Certificate(), share)
}

// ReadEpoch reads what KeepEpoch wrote.
func ReadEpoch(dir string, epoch uint64) (*keys.Keyring, error) {
	return readKeyring(dir, func(name string) string { return filepath.Join(epochDir(epoch), name) })
}

// DropEpochs removes the keys of all ended epochs but the given ones.
func DropEpochs(dir string, kept []uint64) error {
	entries, err := os.ReadDir(filepath.Join(dir, epochsDir))
	err = ignoreMissing(err)
	for _, entry := range entries {
		epoch, notNumber := strconv.ParseUint(entry.Name(), 10, 64)
		if notNumber == nil && !slices.Contains(kept, epoch) || entry.Name() == draftDir {
			err = cmp.Or(err, Remove(filepath.Join(dir, epochsDir, entry.Name())))
		}
	}
	return err
}
