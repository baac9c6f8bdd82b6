package engine

import (
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An earlyShare is our decryption share for a slot that we have echoed, which an opener
// works out while the votes go round. It stays in memory until the slot commits, and is
// dropped if that is with another ciphertext.
type earlyShare struct {
	capsule keys.Capsule
	get     func() (keys.DecryptionShare, error)
}

func (l *loop) prepareShare(slot protocol.Slot) error {
	if slot.Number <= l.machine.Progress(slot.Sender).Committed {
		return nil
	}
	header, err := l.store.Header(slot)
	if err != nil {
		return err
	}
	ring, capsule := l.ring, header.Capsule
	early := earlyShare{capsule, sync.OnceValues(func() (keys.DecryptionShare, error) { return ring.Share(capsule) })}
	select {
	case l.sharing <- early:
		l.early[slot] = early
	default: // the openers are behind
	}
	return nil
}

// share is called by the machine as a slot commits.
func (l *loop) share(slot protocol.Slot) (protocol.Share, error) {
	header, err := l.store.Header(slot)
	if err != nil {
		return protocol.Share{}, err
	}
	l.committed[slot.Sender].Store(slot.Number)
	l.shares.Committed(time.Now(), slot)
	early, prepared := l.early[slot]
	delete(l.early, slot)
	if prepared && early.capsule == header.Capsule {
		share, err := early.get()
		return protocol.Share(share), err
	}
	share, err := l.ring.Share(header.Capsule)
	return protocol.Share(share), err
}
