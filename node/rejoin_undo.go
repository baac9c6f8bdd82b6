package node

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
)

// UndoRejoin takes back a [Rejoin] that was called on a healthy home by mistake. It puts back
// what was set aside, and returns the folder in which that was. The next [Open] goes on from
// where the member stopped. A crash leaves the home as it was, or the next Open completes the undoing.
//
// It changes nothing, and says why, if the member has started a new epoch since, or if what was
// set aside is incomplete, retired or out of date. It cannot tell a restored backup from the
// member's current data, so never call it on a home that held one.
func UndoRejoin(dir string) (setAside string, err error) {
	lock, err := home.Lock(dir)
	if err != nil {
		return "", withAdvice(err)
	}
	defer lock.Close()
	if setAside, err = home.RecoverUndo(dir); setAside != "" || err != nil {
		return setAside, withAdvice(err)
	}
	undo, err := home.PlanUndo(dir)
	if err == nil {
		err = checkSetAsideStore(dir, undo)
	}
	if err != nil {
		return "", fmt.Errorf("the rejoin cannot be undone: %w", err)
	}
	if err := undo.CarryOut(); err != nil {
		return "", withAdvice(err)
	}
	return undo.Folder, nil
}

func checkSetAsideStore(dir string, undo *home.Undo) error {
	id, err := home.ReadIdentity(dir)
	if err != nil {
		return err
	}
	s, err := store.Open(store.Options{Dir: home.StoreDir(undo.Folder), Group: undo.Group, Member: id.ID(), ReadOnly: true})
	if errors.Is(err, store.ErrMissing) || errors.Is(err, store.ErrDamaged) {
		return fmt.Errorf("%w; go on with the rejoin", err)
	} else if err != nil {
		return err
	}
	defer s.Close()
	if !s.Membership().Holds(undo.Group) {
		return fmt.Errorf("the store in %s is older than the keys beside it, so it is a backup; go on with the rejoin", undo.Folder)
	}
	return nil
}
