package repair

import (
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// None of these bears on safety, and members need not agree on them.
const (
	// A sender's log may keep us waiting for one part in graceShare of the time, and
	// for longestGrace at once.
	graceShare   = 20
	longestGrace = 250 * time.Millisecond

	// slack is how many times slower than the best a source may be.
	slack = 4
	// These bound the wait for a peer's first byte.
	minTimeout = 10 * time.Millisecond
	maxTimeout = 2 * time.Second
	// A peer is tried afresh after costExpiryFactor times what its last answer cost.
	costExpiryFactor = 100
	// peerRetryInterval paces the search for a peer while none can be asked.
	peerRetryInterval = 100 * time.Millisecond
	// readyTimeout is how long READYs have to come by a log that is not paused.
	readyTimeout = 5 * time.Second

	// slowestRate, 256 kbit/s, is taken for our link's until it has shown more.
	slowestRate = 32_000
	rateExpiry  = time.Minute
	// pieceBytes is how much may be in transit before any of it can be read.
	pieceBytes = 16 << 10
	// What bytes have earned in advance is limited both ways.
	maxCreditBytes = 512 << 10
	maxCredit      = 4 * time.Second

	probeBytes = wire.MaxQueries * 36
	// A link that carries a probe within fastProbe is neither slow nor full.
	fastProbe = 4 * time.Millisecond
	// cheapCopy is the time for one ciphertext under which asking beats waiting.
	cheapCopy = 10 * time.Millisecond
	// After a probe or a large fetch comes a rest of probeIntervalFactor times its length.
	probeIntervalFactor = 20
	maxProbeInterval    = 20 * time.Second
)

// probedSlot is never reached, so it costs a peer nothing to look up.
var probedSlot = protocol.Slot{Number: math.MaxUint64}
