package core

import (
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A spoolPolicy decides which ciphertexts to spool. To spool a ciphertext is to sync it to a segment file
// before the protocol machine sees it. Only the later frames of the same log then wait for that sync.
//
// Large ciphertexts are always spooled, and small ones never. A medium one is stored sooner in Pebble, where
// it needs no second sync. But each of Pebble's compactions writes it again, and at a high rate that stalls
// our votes. So medium ciphertexts are spooled only while they arrive at a high rate.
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

// count adds a ciphertext to the measured rate if it is of medium size. Large ones are left out. Otherwise a
// flood of large ciphertexts would send the other senders' medium ones to the spooler, to wait behind the
// flood.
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
