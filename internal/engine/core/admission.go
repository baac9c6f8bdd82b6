package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/fair"
	"github.com/bcrb-net/bcrb/protocol"
)

// An admission keeps each sender to its fair share. [fair.Shares] decides which slots may be echoed yet, and
// the admission passes those limits to the protocol machine.
type admission struct {
	*fair.Shares
	machine *protocol.Machine
	limits  []uint64  // by sender: the last slot that the machine may ECHO
	again   time.Time // when to check the held-back ECHOs again; zero if there are none
}

// restoreAdmission builds the admission at startup. The accounts in which [fair.Shares] counts each sender's
// bytes are not stored, so it charges each sender again for the uncommitted ciphertexts that are in the store.
func restoreAdmission(now time.Time, cfg Config, machine *protocol.Machine) (admission, error) {
	committed := make([]uint64, cfg.Members)
	for sender := range committed {
		committed[sender] = machine.Progress(sender).Committed
		machine.LimitEchoes(sender, committed[sender])
	}
	shares := fair.New(committed, cfg.MemberRate)
	for sender, last := range committed {
		for ahead := range cfg.Window {
			slot := protocol.Slot{Sender: sender, Number: last + 1 + ahead}
			size, err := cfg.Store.Size(slot)
			if err != nil {
				return admission{}, err
			}
			shares.OnCiphertext(now, slot, size)
		}
	}
	return admission{Shares: shares, machine: machine, limits: committed}, nil
}

// admit lets the machine send the ECHOs that are now due. It reports whether any sender's limit has moved.
func (a *admission) admit(now time.Time) (moved bool) {
	a.again = a.Admit(now)
	for sender, limit := range a.limits {
		if last := a.Admitted(sender); last != limit {
			a.machine.LimitEchoes(sender, last)
			a.limits[sender], moved = last, true
		}
	}
	return moved
}
