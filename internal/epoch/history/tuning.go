package history

import "time"

// Members need not agree on any of these.
const (
	// A copier gives up on an answer unless each pieceBytes of it arrive within readTimeout.
	readTimeout = 30 * time.Second
	pieceBytes  = 4 << 10
	// writeTimeout is how long a server waits for a copier to read one buffer.
	writeTimeout = 5 * time.Minute
	bufferBytes  = 32 << 10

	tick       = 50 * time.Millisecond  // how often a copier checks its timers
	retryDelay = 500 * time.Millisecond // pause before asking a member again that failed or had nothing

	// A copier asks a member for as many list entries at once as the member can send in about listTime. So
	// even on a slow link, the answer comes well within merge.Grace.
	listTime                 = time.Second
	fewestListed, mostListed = 64, 8192

	// These limit a copier's memory. A run can exceed runBytes by one ciphertext.
	windowBatches = 1 << 14
	windowBytes   = 16 << 20
	maxRuns       = 4 // not counting one hedge
	placeBytes    = windowBytes / 2
	stepsPerTurn  = 1024

	// The throttle compares how many messages were copied with how many the group delivered. It pauses the
	// copying for one throttlePeriod if that ratio was between minCopyRatio and maxCopyRatio. Below that
	// range, the copying is already slow. Above it, the group is too quiet to be disturbed.
	throttlePeriod             = 200 * time.Millisecond
	minCopyRatio, maxCopyRatio = 2, 32

	// guessedMessage is the assumed size of an author's messages until one of its batches has been fetched.
	guessedMessage = 16 << 10
	// guessedRun is the assumed duration of a run from a member that has not been asked yet.
	guessedRun = time.Second
	// If a run is slow, a hedge asks a second member for the same ciphertexts. The hedge starts once the run has
	// taken hedgeDelay plus twice as long as that second member's last run.
	hedgeDelay = 250 * time.Millisecond
	// minHedgeTimeout is the shortest time limit for a hedge.
	minHedgeTimeout = 2 * time.Second
	// penaltyTime is how long a member is a last resort after it has failed a run, or has answered that a
	// batch is pruned.
	penaltyTime = time.Minute

	// A server limits each peer's rate. The limit is higher than the rate at which a group can deliver messages.
	// Each cost is the number of bytes that the server charges for that kind of work.
	peerBytesPerSecond = 96 << 20
	peerBurstBytes     = 4 << 20
	requestCost        = 64 << 10
	pageCost           = 4 << 10
	entryCost          = 1 << 10
	lookupCost         = 1 << 10
	// maxStreams limits a peer's streams. It allows for one stream on each channel, and for new streams that
	// have not named their channel yet.
	maxStreams = 2 * numChannels
)
