package manager

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

func (mgr *Manager) carryOut(effect core.Effect) error {
	dir := mgr.cfg.Dir
	switch e := effect.(type) {
	case core.SaveState:
		data := mgr.codec.EncodeSavedState(e.SavedState)
		return mgr.retryTransient(func() error { return home.WriteFile(filepath.Join(dir, home.ChangesFile), data, 0o600) })
	case core.KeepKeys:
		return mgr.retryTransient(func() error { return home.KeepEpoch(dir, e.Keys.(epochKeys).Keyring) })
	case core.AdvanceStore:
		if _, staying := e.Successor.Number(mgr.self()); !staying {
			log.Infow("this member has left", "epoch", e.Successor.Epoch()-1)
		}
		return mgr.store.Advance(e.Successor, e.Cut)
	case core.SwitchKeys:
		return mgr.switchKeys(e.Keys.(epochKeys))
	case core.RecordEpoch:
		return mgr.retryTransient(func() error { return mgr.signing.Record(e.Group) })
	case core.RemoveRejoinMarker:
		return mgr.retryTransient(func() error { return home.RemoveRejoinMarker(dir) })
	case core.DeleteEpoch:
		if err := mgr.store.Delete(e.Epoch); err != nil {
			return err
		}
		log.Infow("an ended epoch is deleted", "epoch", e.Epoch)
	case core.DropShare:
		return mgr.retryTransient(func() error { return home.DropShare(dir) })
	case core.Tidy:
		return mgr.tidy(e)

	case core.StartEngine:
		return mgr.startEngine(e.Keys.(epochKeys).Keyring)
	case core.HoldApprovalCert:
		return mgr.epochs[e.Epoch].engine.Hold(mgr.tasks.Context(), e.Successor)
	case core.StopEngine:
		mgr.epochs[e.Epoch].close()
		delete(mgr.epochs, e.Epoch)
	case core.StartCeremony:
		return mgr.startCeremony(e.Successor)
	case core.StopCeremony:
		mgr.ceremony.stop()
		mgr.ceremony = nil
	case core.CloseNetworks:
		mgr.closeNetworks(e.Except)
	case core.ServeHistory:
		mgr.serveHistory()
	case core.StartCopying:
		mgr.spawn(mgr.copyHistory)
	case core.StopHistory:
		mgr.released.Raise()
		mgr.stopServing()
		mgr.stopServing = nil
	case core.PostNotices:
		mgr.postNotices(e.Posts)
	case core.CloseOutbox:
		mgr.cfg.Outbox.Close(change.ErrLeft)
	case core.ReportLostKeys:
		log.Errorw("the keys of an ended epoch are missing, so slow members must finish it without this one", "epoch", e.Epoch)
	case core.Fail:
		return mgr.explainFailure(e.Err)
	default:
		panic(fmt.Sprintf("manager: nothing carries out %T", effect))
	}
	return nil
}

// retryTransient calls work, and repeats it for as long as it fails for lack of file descriptors or memory.
// So work must be safe to repeat.
func (mgr *Manager) retryTransient(work func() error) error {
	err := work()
	for osfile.IsTransient(err) && task.Sleep(mgr.tasks.Context(), transientRetry) == nil {
		err = work()
	}
	return err
}

func (mgr *Manager) switchKeys(next epochKeys) error {
	if err := mgr.retryTransient(func() error { return home.Switch(mgr.cfg.Dir, next.Group(), next.Certificate(), next.share) }); err != nil {
		return err
	}
	log.Infow("a new epoch starts", "epoch", next.Group().Epoch(), "members", next.Group().Size())
	mgr.switchedAt = time.Now()
	return nil
}

func (mgr *Manager) tidy(t core.Tidy) error {
	var open []*keys.Group
	for _, n := range mgr.networks {
		open = append(open, n.group)
	}
	return mgr.retryTransient(func() error {
		return cmp.Or(home.DropEpochs(mgr.cfg.Dir, t.Kept), home.DropSuccessors(mgr.cfg.Dir, t.Decided), home.DropAddresses(mgr.cfg.Dir, open))
	})
}

// explainFailure adds the names of the files to an error of the core, which knows nothing about files.
func (mgr *Manager) explainFailure(err error) error {
	if !errors.Is(err, core.ErrWrongKeys) {
		return err
	}
	return fmt.Errorf("the store has come to epoch %d, but %s is of epoch %d, with fingerprint %s; put back this home's own %s, %s and %s",
		mgr.store.Membership().Latest(), filepath.Join(mgr.cfg.Dir, home.GroupFile), mgr.cfg.Group.Epoch(), mgr.cfg.Group.Fingerprint(),
		home.GroupFile, home.CertificateFile, home.ShareFile)
}
