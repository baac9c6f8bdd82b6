package core

import "time"

// None of these bears on safety, and members need not agree on them.
const (
	// tick paces what is never urgent: repair, pruning, and saving frames that have
	// led to nothing yet.
	tick = 100 * time.Millisecond
	// longestUnsynced is how long deliveries wait for another write to sync them, before one is made for that.
	longestUnsynced = 10 * time.Millisecond
	// trimEvery paces the removal of log frames.
	trimEvery = time.Second

	// The core takes no more input while this much waits for the disk.
	maxUnwrittenBytes  = 8 << 20
	maxUnwrittenFrames = 16 << 10

	// Ciphertexts over mediumBytes are spooled while those that Pebble would get exceed
	// mediumRateLimit, in bytes a second over mediumRatePeriod.
	mediumBytes      = 4 << 10
	mediumRateLimit  = 1 << 20
	mediumRatePeriod = 250 * time.Millisecond

	// BatchBytes is where separate calls stop being packed into one batch. Past it the
	// cost of a batch is already spread thin, and only memory would grow.
	BatchBytes = 1 << 20

	// OpenAtOnce is how many committed batches may be with the openers.
	OpenAtOnce = 64

	// A write has queued if it takes queueingFactor times the least.
	queueingFactor = 3
	maxCommitDelay = 50 * time.Millisecond
	// longestCallWait is how long after the last sync a single call to the publish queue may be put off.
	longestCallWait = 3 * time.Millisecond
	// After maxMisses waits in vain for a fast commit, there is none for pauseAfterMisses.
	maxMisses        = 3
	pauseAfterMisses = time.Second
	// The budget for each kind of wait, in usual writes; see gatherer.
	freeWaitWrites = 3
	repaidPerWrite = 1.0 / 8
)
