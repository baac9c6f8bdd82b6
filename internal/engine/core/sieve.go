package core

import (
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// A sieve picks the ciphertexts to spool, which is to put them on disk before the machine
// hears of them. Then no vote waits for their sync but those behind them in their own log.
//
// One of middling size is quicker through Pebble, which needs no second sync. But each
// compaction writes it again, and that stalls the votes once such ciphertexts come thick and fast.
type sieve struct {
	thick atomic.Bool // the sealer reads it too

	// The core's own.
	since time.Time
	bytes int
}

func isMiddling(c keys.Ciphertext) bool { return len(c.Data) > middlingBytes && !store.IsLarge(c) }

func (s *sieve) picks(c keys.Ciphertext) bool {
	return store.IsLarge(c) || isMiddling(c) && s.thick.Load()
}

// count leaves out the large ones, so that a flood of those alone puts no others behind it.
func (s *sieve) count(now time.Time, c keys.Ciphertext) {
	if !isMiddling(c) {
		return
	}
	s.bytes += len(c.Data)
	if elapsed := now.Sub(s.since); elapsed >= sievePeriod {
		s.thick.Store(float64(s.bytes) > thickRate*elapsed.Seconds())
		s.since, s.bytes = now, 0
	}
}
