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

func (k *Manager) carryOut(effect core.Effect) error {
	dir := k.cfg.Dir
	switch e := effect.(type) {
	case core.SaveLedger:
		data := k.codec.EncodeLedger(e.Ledger)
		return k.persist(func() error { return home.WriteFile(filepath.Join(dir, home.ChangesFile), data, 0o600) })
	case core.KeepKeys:
		return k.persist(func() error { return home.KeepEpoch(dir, e.Keys.(epochKeys).Keyring) })
	case core.AdvanceStore:
		if _, staying := e.Successor.Number(k.self()); !staying {
			log.Infow("this member has left", "epoch", e.Successor.Epoch()-1)
		}
		return k.store.Advance(e.Successor, e.Cut)
	case core.SwitchKeys:
		return k.switchKeys(e.Keys.(epochKeys))
	case core.Unmark:
		return k.persist(func() error { return home.Unmark(dir) })
	case core.DeleteEpoch:
		if err := k.store.Delete(e.Epoch); err != nil {
			return err
		}
		log.Infow("an ended epoch is deleted", "epoch", e.Epoch)
	case core.DropShare:
		return k.persist(func() error { return home.DropShare(dir) })
	case core.Tidy:
		return k.tidy(e)

	case core.StartEngine:
		return k.startEngine(e.Keys.(epochKeys).Keyring)
	case core.HoldApprovalCert:
		return k.epochs[e.Epoch].engine.Hold(k.tasks.Context(), e.Successor)
	case core.StopEngine:
		k.epochs[e.Epoch].close()
		delete(k.epochs, e.Epoch)
	case core.StartCeremony:
		return k.startCeremony(e.Successor)
	case core.StopCeremony:
		k.ceremony.stop()
		k.ceremony = nil
	case core.CloseNetworks:
		k.closeNetworks(e.Except)
	case core.ServeHistory:
		k.serveHistory()
	case core.StartCopying:
		k.spawn(k.copyHistory)
	case core.StopHistory:
		k.released.Raise()
		k.stopServing()
		k.stopServing = nil
	case core.PostNotices:
		k.postNotices(e.Posts)
	case core.CloseOutbox:
		k.cfg.Outbox.Close(change.ErrLeft)
	case core.ReportLostKeys:
		log.Errorw("the keys of an ended epoch are missing, so slow members must finish it without this one", "epoch", e.Epoch)
	case core.Fail:
		return k.explainFailure(e.Err)
	default:
		panic(fmt.Sprintf("manager: nothing carries out %T", effect))
	}
	return nil
}

// persist repeats work on the home's files, which must bear that, until the system has
// the descriptors and memory for it.
func (k *Manager) persist(work func() error) error {
	err := work()
	for osfile.IsPassing(err) && task.Sleep(k.tasks.Context(), shortagePause) == nil {
		err = work()
	}
	return err
}

func (k *Manager) switchKeys(next epochKeys) error {
	if err := k.persist(func() error { return home.Switch(k.cfg.Dir, next.Group(), next.Certificate(), next.share) }); err != nil {
		return err
	}
	log.Infow("a new epoch starts", "epoch", next.Group().Epoch(), "members", next.Group().Size())
	k.switchedAt = time.Now()
	return nil
}

func (k *Manager) tidy(t core.Tidy) error {
	var open []*keys.Group
	for _, n := range k.networks {
		open = append(open, n.group)
	}
	return k.persist(func() error {
		return cmp.Or(home.DropEpochs(k.cfg.Dir, t.Kept), home.DropSuccessors(k.cfg.Dir, t.Decided), home.DropAddresses(k.cfg.Dir, open))
	})
}

// explainFailure names the files, of which the core knows nothing.
func (k *Manager) explainFailure(err error) error {
	if !errors.Is(err, core.ErrWrongKeys) {
		return err
	}
	return fmt.Errorf("the store has come to epoch %d, but %s is of epoch %d, with fingerprint %s; put back this home's own %s, %s and %s",
		k.store.Membership().Latest(), filepath.Join(k.cfg.Dir, home.GroupFile), k.cfg.Group.Epoch(), k.cfg.Group.Fingerprint(),
		home.GroupFile, home.CertificateFile, home.ShareFile)
}
