package history

import "time"

// Members need not agree on any of these.
const (
	// A copier gives up on an answer unless each piece of it comes within silence.
	readTimeout = 30 * time.Second
	pieceBytes  = 4 << 10
	// writeTimeout is how long a server waits for a copier to take one buffer.
	writeTimeout = 5 * time.Minute
	bufferBytes  = 32 << 10

	tick       = 50 * time.Millisecond  // how often a copier looks at the clock
	retryDelay = 500 * time.Millisecond // before it asks again of a member that had nothing

	// A member is asked for as many entries at once as it sends in about listTime, so that
	// on a slow link it answers well within the grace that merging gives it.
	listTime                 = time.Second
	fewestListed, mostListed = 64, 8192

	// What bounds a copier's memory. Each run can pass runBytes by one ciphertext.
	windowBatches = 1 << 14
	windowBytes   = 16 << 20
	maxRuns       = 4 // and one rescue
	placeBytes    = windowBytes / 2
	stepsPerTurn  = 1024

	// A copier rests for a spell after each in which it copied more than minCopyRatio messages
	// for each delivered. At maxCopyRatio the group has too little to do to be held up.
	throttlePeriod             = 200 * time.Millisecond
	minCopyRatio, maxCopyRatio = 2, 32

	// guessedMessage stands for the size of an author's messages until some have come.
	guessedMessage = 16 << 10
	// guessedRun stands for the time that a member takes until it has been asked.
	guessedRun = time.Second
	// hedgeDelay is how much longer than two of a rescuer's runs the first run may take.
	hedgeDelay = 250 * time.Millisecond
	// minHedgeTimeout is the least time that a rescuer gets.
	minHedgeTimeout = 2 * time.Second
	// penaltyTime is how long a member that let us down is asked only for want of others.
	penaltyTime = time.Minute

	// A peer's allowance at a server is more than a group delivers. The costs are what the
	// work counts for, in bytes.
	peerBytesPerSecond = 96 << 20
	peerBurstBytes     = 4 << 20
	requestCost        = 64 << 10
	pageCost           = 4 << 10
	entryCost          = 1 << 10
	lookupCost         = 1 << 10
	// maxStreams counts a peer's lanes, and streams that have yet to name theirs.
	maxStreams = 2 * numChannels
)
