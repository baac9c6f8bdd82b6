package core

import (
	"sync"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An EarlyShare is our decryption share for a slot that we have echoed. The driver may compute it while the
// members are still voting, to save time later. The share stays in memory until the slot commits, and is
// discarded if the slot commits with a different ciphertext.
type EarlyShare struct {
	keys    Keys
	capsule keys.Capsule

	once  sync.Once
	share keys.DecryptionShare
	err   error
}

// Compute works out the share, unless that has been done already. It is safe to call from any goroutine.
func (s *EarlyShare) Compute() {
	s.once.Do(func() { s.share, s.err = s.keys.Share(s.capsule) })
}

// A shareCache holds the early shares of the slots that have not committed yet.
type shareCache struct {
	store Store
	keys  Keys
	early map[protocol.Slot]*EarlyShare
}

func newShareCache(cfg Config) shareCache {
	return shareCache{store: cfg.Store, keys: cfg.Keys, early: map[protocol.Slot]*EarlyShare{}}
}

func (s shareCache) prepare(slot protocol.Slot) (*EarlyShare, error) {
	header, err := s.store.Header(slot)
	if err != nil {
		return nil, err
	}
	early := &EarlyShare{keys: s.keys, capsule: header.Capsule}
	s.early[slot] = early
	return early, nil
}

// take returns our decryption share for a slot that is committing. It uses the early share if that was made
// for the same ciphertext.
func (s shareCache) take(slot protocol.Slot) (protocol.Share, error) {
	header, err := s.store.Header(slot)
	if err != nil {
		return protocol.Share{}, err
	}
	early, prepared := s.early[slot]
	delete(s.early, slot)
	if prepared && early.capsule == header.Capsule {
		early.Compute()
		return protocol.Share(early.share), early.err
	}
	share, err := s.keys.Share(header.Capsule)
	return protocol.Share(share), err
}
