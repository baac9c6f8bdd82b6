package core

import "time"

// None of these constants affects safety, and members need not agree on them.
const (
	// tick is the interval of the work that is never urgent: repair, pruning, and saving frames that have not
	// yet caused any output.
	tick = 100 * time.Millisecond
	// longestUnsynced is how long unsynced deliveries wait for some other write to sync them. After that, the
	// core makes a write just for them.
	longestUnsynced = 10 * time.Millisecond
	// trimEvery is the interval at which old log frames are removed.
	trimEvery = time.Second

	// The core takes no more input while this many bytes or frames are waiting to be written.
	maxUnwrittenBytes  = 8 << 20
	maxUnwrittenFrames = 16 << 10

	// A ciphertext is medium if it is larger than mediumBytes, but small enough for Pebble. Medium
	// ciphertexts are spooled while they arrive faster than mediumRateLimit bytes a second, measured over
	// mediumRatePeriod.
	mediumBytes      = 4 << 10
	mediumRateLimit  = 1 << 20
	mediumRatePeriod = 250 * time.Millisecond

	// BatchBytes is the size up to which separate calls are packed into one batch. At this size the fixed
	// cost of a batch is already negligible, so a larger batch would only use more memory.
	BatchBytes = 1 << 20

	// OpenAtOnce is how many committed batches may be waiting for decryption or being decrypted at one time.
	OpenAtOnce = 64

	// A write is taken to have queued if it lasts more than queueingFactor times as long as the fastest
	// write.
	queueingFactor = 3
	maxCommitDelay = 50 * time.Millisecond
	// longestCallWait is how long after the last sync the group commit may delay a single call that is
	// entering the publish queue.
	longestCallWait = 3 * time.Millisecond
	// After maxMisses waits in a row for one reason have timed out, the group commit does not wait for that
	// reason during pauseAfterMisses.
	maxMisses        = 3
	pauseAfterMisses = time.Second
	// These set the budget for each reason to wait, in multiples of a typical write. See commitTimer.
	freeWaitWrites = 3
	repaidPerWrite = 1.0 / 8

	// The rest between two blocks is the time that our writes for the first block took, divided by restDivisor,
	// and at most longestRest. See pacedBlocks.
	restDivisor = 2
	longestRest = 250 * time.Millisecond
)
