package node

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
)

const startedText = "# This home has run, so it must never start with an empty data folder.\nversion = 1\n"

var startedFormat = textfile.Format{Kind: "start marker", Version: 1}

// openStore opens the home's store. It creates a store only if the home has never run. A member that started
// again with an empty store would contradict the votes that it sent before.
func openStore(dir string, opts store.Options) (*store.Store, error) {
	marker := filepath.Join(dir, home.StartedFile)
	started, err := hasStarted(marker)
	if err != nil {
		return nil, err
	}
	opts.Dir, opts.Create = home.StoreDir(dir), !started && !opts.ReadOnly && (opts.Group.Epoch() == 0 || opts.Outcome != nil)
	opts.Owner = home.OwnerOf(dir)
	s, err := store.Open(opts)
	switch {
	case errors.Is(err, store.ErrMissing) && (started || !opts.ReadOnly):
		return nil, fmt.Errorf("this home has run before, but its store in %s is missing; put the current one back (never a backup), or else %s",
			opts.Dir, home.RejoinAdvice)
	case errors.Is(err, store.ErrRetired):
		return nil, fmt.Errorf("%w: %w; put the current data folder back if there is one, or else export the history, and %s",
			ErrForked, err, home.RejoinAdvice)
	case err != nil && opts.Replica:
		return nil, withReplicaAdvice(err)
	case err != nil:
		return nil, withAdvice(err)
	case started || opts.ReadOnly:
		return s, nil
	}
	// An earlier start may have crashed after it created the store, but before it wrote the start marker
	// (home.StartedFile), which records that the home has run. If this member is now joining with another
	// proposal than at that start, the store is for the wrong epoch.
	if opts.Outcome != nil && !s.Membership().Holds(opts.Group) {
		_ = s.Close() // nothing was written
		return nil, fmt.Errorf("the store in %s is left from epoch %d, and this member now joins epoch %d; move that folder away, and start the node again",
			opts.Dir, s.Summary().Epoch, opts.Group.Epoch())
	}
	if err = inheritKeys(dir, s); err == nil {
		err = home.WriteFile(marker, []byte(startedText), 0o644)
	}
	if err != nil {
		_ = s.Close() // err is the one to report
		return nil, withAdvice(err)
	}
	return s, nil
}

func hasStarted(marker string) (bool, error) {
	data, err := os.ReadFile(marker)
	err = osfile.Explain(err)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	type started struct {
		Version int64 `toml:"version"`
	}
	if _, err := textfile.Parse[started](data, startedFormat); err != nil {
		return false, fmt.Errorf("%s: %w", marker, err)
	}
	return true, nil
}

// closeStore closes the store. If a peer has proved that this node is a stale copy, closeStore first marks the
// store as retired, so that the node refuses to start again. Otherwise a supervisor such as systemd might
// restart the node while the peer with the proof is offline, and the node would run on its stale data.
func (n *Node) closeStore() error {
	if cause := n.Err(); errors.Is(cause, ErrForked) && !errors.Is(cause, manager.ErrBehind) {
		if err := n.store.Retire(cause); err != nil {
			log.Errorw("cannot record that this store must not run again", "err", err)
		}
	}
	return n.store.Close()
}

// explain adds advice to the error that stopped the node. If the store has failed, explain reports that
// failure instead, because other errors are then only its consequences.
func (n *Node) explain(err error) error {
	if n.store != nil && n.store.Err() != nil {
		return storeFailure(n.store.Err())
	}
	_, badDeal := errors.AsType[*dkg.BadDealError](err)
	switch {
	case errors.Is(err, change.ErrStale), errors.Is(err, manager.ErrBehind):
		return fmt.Errorf("%w: %w; put the current data folder back if there is one, or else %s", ErrForked, err, home.RejoinAdvice)
	case errors.Is(err, ErrForked):
		return fmt.Errorf("%w; to bring the member back, %s", err, home.RejoinAdvice)
	case errors.Is(err, change.ErrMovedOn):
		return fmt.Errorf("%w; unless that change has removed this member, copy %s from a running member, and with that file %s", err, home.GroupFile, home.RejoinAdvice)
	case errors.Is(err, dkg.ErrShareLost):
		return fmt.Errorf("%w; copy %s from a running member, and with that file %s", err, home.GroupFile, home.RejoinAdvice)
	case errors.Is(err, ErrProposalLost):
		return fmt.Errorf("%w; have a member propose the change anew, and join with that file", err)
	case badDeal:
		return fmt.Errorf("the key ceremony failed: %w; have the change proposed anew, without that member unless it is mended", err)
	}
	return withAdvice(err)
}

func lostKeyError(dir string) error {
	if exists(dir, home.ShareFile) {
		return fmt.Errorf("the home %s has joined its group but lost %s; copy that from any other member", dir, home.CertificateFile)
	}
	return fmt.Errorf("the home %s has joined its group but lost %s; put that back, or else %s", dir, home.ShareFile, home.RejoinAdvice)
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// withAdvice adds advice to an error of the store or the disk. If there is no advice for err, it returns err.
func withAdvice(err error) error { return cmp.Or(advise(err), err) }

// advise returns err with advice on what to do next, or nil if there is no advice for err.
func advise(err error) error {
	_, onlyHistory := errors.AsType[*store.UnreadableError](err)
	switch {
	case onlyHistory:
		return fmt.Errorf("%w; never restore a backup, but check the disk, and start the node again", err)
	case isFull(err):
		return fmt.Errorf("the disk is full (%w); make room outside the data folder, and start the node again", err)
	case errors.Is(err, store.ErrDamaged):
		return fmt.Errorf("%w; never restore a backup, but check the disk, export what is left, and %s", err, home.RejoinAdvice)
	case errors.Is(err, store.ErrDisplaced):
		return fmt.Errorf("%w; put back the very same files, never a backup, and start the node again", err)
	case errors.Is(err, syscall.EROFS):
		return fmt.Errorf("the disk is mounted read-only (%w); check it, mount it for writing, and start the node again", err)
	case osfile.IsTransient(err):
		return fmt.Errorf("the system is short of descriptors or memory (%w); free some or raise the limit, and try again", err)
	}
	return nil
}

// storeFailure returns the error with which a running node stops when its store fails.
func storeFailure(err error) error {
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, osfile.ErrBrokenLink) {
		return err // this error already has advice
	}
	if advised := advise(err); advised != nil {
		return advised
	}
	return fmt.Errorf("the disk failed (%w); start the node again once it works", err)
}
