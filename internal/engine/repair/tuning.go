package repair

import (
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// None of these constants affects safety, and members need not agree on them.
const (
	// A sender's log may keep us waiting for 1/graceShare of all time, and for at most longestGrace at a
	// stretch.
	graceShare   = 20
	longestGrace = 250 * time.Millisecond

	// slack is how many times slower than the best peer a peer may be before we stop waiting for it.
	slack = 4
	// These bound the timeout for the first byte of a peer's answer.
	minTimeout = 10 * time.Millisecond
	maxTimeout = 2 * time.Second
	// A peer's cost is the time that its last answer took. The cost expires after costExpiryFactor times that
	// time, and the peer is then tried again.
	costExpiryFactor = 100
	// peerRetryInterval is how often to look for a free peer while none can be asked.
	peerRetryInterval = 100 * time.Millisecond
	// readyTimeout is how long we wait for READYs on a log that is not paused, before we ask for them.
	readyTimeout = 5 * time.Second

	// slowestRate, which is 256 kbit/s, is assumed to be our link's speed until a higher one is measured.
	slowestRate = 32_000
	rateExpiry  = time.Minute
	// pieceBytes is how much data may be in transit before we can read any of it.
	pieceBytes = 16 << 10
	// We wait longer for a peer for each byte that it sends. A peer can save up at most the time that
	// maxCreditBytes would give it, and never more than maxCredit.
	maxCreditBytes = 512 << 10
	maxCredit      = 4 * time.Second

	probeBytes = wire.MaxQueries * 36
	// If a probe takes less than fastProbe, our link is neither slow nor full.
	fastProbe = 4 * time.Millisecond
	// If fetching one ciphertext takes less than cheapCopy, asking a peer is better than waiting for the
	// sender's log.
	cheapCopy = 10 * time.Millisecond
	// After a probe or a large fetch, the next probe waits probeIntervalFactor times as long as that transfer
	// takes on our link.
	probeIntervalFactor = 20
	maxProbeInterval    = 20 * time.Second
)

// probedSlot is the slot that probes ask about. No sender ever reaches it, so a peer can answer at almost no
// cost.
var probedSlot = protocol.Slot{Number: math.MaxUint64}
