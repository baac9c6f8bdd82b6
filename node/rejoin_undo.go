package node

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
)

// UndoRejoin takes back a [Rejoin] that was called on a healthy home by mistake. It moves back the files that
// Rejoin set aside, and returns the folder that held them. The next [Open] continues from where the member
// stopped. After a crash, either the home is unchanged or the next Open completes the undoing.
//
// UndoRejoin fails, and changes nothing, if the member has started a new epoch since, or if the files that
// were set aside are incomplete, retired or out of date. It cannot tell a restored backup from the member's
// current data, so never call it on a home that held a backup.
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
