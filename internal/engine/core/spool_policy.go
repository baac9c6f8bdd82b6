package core

import (
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A spoolPolicy decides which ciphertexts to spool. To spool a ciphertext is to write and sync it to a segment
// file, outside the store's Pebble database, before the protocol machine sees it. Only the later frames of the
// sender's log wait for that sync, and our votes on other batches do not.
//
// Large ciphertexts are always spooled, and small ones never. A medium ciphertext reaches the disk sooner if it
// goes into Pebble, because it then shares the sync of our vote. But each of Pebble's compactions writes it
// again, and at a high rate the compactions hold up our votes. So medium ciphertexts are spooled only while they
// arrive at a high rate.
type spoolPolicy struct {
	highRate atomic.Bool // also read by the sealer

	// Only the core's goroutine uses these. They measure the rate of medium ciphertexts.
	since time.Time
	bytes int
}

func isMedium(c keys.Ciphertext) bool { return len(c.Data) > mediumBytes && !store.IsLarge(c) }

func (s *spoolPolicy) shouldSpool(c keys.Ciphertext) bool {
	return store.IsLarge(c) || isMedium(c) && s.highRate.Load()
}

// count adds a ciphertext to the measured rate if it is of medium size. Large ones are left out. Otherwise one
// sender's flood of large ciphertexts would raise the rate. The other senders' medium ciphertexts would then be
// spooled too, and would wait behind that flood.
func (s *spoolPolicy) count(now time.Time, c keys.Ciphertext) {
	if !isMedium(c) {
		return
	}
	s.bytes += len(c.Data)
	if elapsed := now.Sub(s.since); elapsed >= mediumRatePeriod {
		s.highRate.Store(float64(s.bytes) > mediumRateLimit*elapsed.Seconds())
		s.since, s.bytes = now, 0
	}
}
