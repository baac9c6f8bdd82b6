package core

import (
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A spoolPolicy picks the ciphertexts to spool, which is to put them on disk before the machine
// hears of them. Then no vote waits for their sync but those behind them in their own log.
//
// One of middling size is quicker through Pebble, which needs no second sync. But each
// compaction writes it again, and that stalls the votes once such ciphertexts come thick and fast.
type spoolPolicy struct {
	highRate atomic.Bool // the sealer reads it too

	// The core's own.
	since time.Time
	bytes int
}

func isMedium(c keys.Ciphertext) bool { return len(c.Data) > mediumBytes && !store.IsLarge(c) }

func (s *spoolPolicy) shouldSpool(c keys.Ciphertext) bool {
	return store.IsLarge(c) || isMedium(c) && s.highRate.Load()
}

// count leaves out the large ones, so that a flood of those alone puts no others behind it.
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
