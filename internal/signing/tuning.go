package signing

import "time"

// A signer refuses a request beyond these limits, so no later release may ask for more.
const (
	maxRangeBytes   = 8 << 20 // of the ciphertexts of all the batches that a request touches
	maxRangeBatches = 2048
	maxPatterns     = 128 // in a filter
	maxLinks        = 16  // ended epochs in one answer
)

// The constants below may differ between members.
const (
	// A page ends before the batch that would take it past one of these, unless that batch is the page's first.
	pageBytes    = 1 << 20
	pageBatches  = 1024
	pageMessages = 1 << 14

	// deliveryWait is how long a signer, or Prove, waits for messages that it has not delivered yet.
	deliveryWait = 2 * time.Second
	// gatherTimeout is how long a node tries to get the signatures of one statement.
	gatherTimeout = 10 * time.Second
	// streamTimeout limits the life of a stream, which carries one request.
	streamTimeout = 30 * time.Second
	// hedgeDelay is how long a gathering runs before it also asks the members that it did not ask at first.
	hedgeDelay = 250 * time.Millisecond
	retryPause = 200 * time.Millisecond

	// maxWorkers limits the requests of peers that are hashed at once. They also get at most half of the cores.
	maxWorkers = 4
	// These limit the gatherings in each lane.
	maxLeadingGatherings = 1 + readAhead
	maxLiveGatherings    = 8
	maxOtherGatherings   = 4
	// maxStreams limits a peer's requests. It leaves room for streams that the peer has already given up.
	maxStreams = maxLeadingGatherings + maxLiveGatherings + maxOtherGatherings + 8

	// A reader of history has up to readAhead pages under way besides the one that it needs, and all readers
	// together up to maxAhead.
	readAhead = 3
	maxAhead  = 8
	// The newest pages of readers that follow are kept for other such readers, within these limits.
	sharedBytes   = 16 << 20
	sharedEntries = 256

	// Work is counted in bytes: the size of the batches that are read, plus these fixed amounts for each request,
	// batch, message and pattern of a filter.
	requestCost = 128 << 10
	batchCost   = 8 << 10
	messageCost = 64
	patternCost = 2 // for each message
	// An asker may cause idleRate of work a second while the group delivers nothing, and busyRate while it
	// delivers busyMessages a second or more. busyRate is a few percent of one core.
	idleRate     = 2 << 30
	busyRate     = 24 << 20
	busyMessages = 20
	loadPeriod   = 250 * time.Millisecond // over which deliveries are counted
	// A leading budget also gets the work of what is delivered, times leadingFactor. That is above 1 so that a
	// stream that has fallen behind can catch up.
	leadingFactor = 1.25
	// leastCharge keeps a peer from sending more than a few thousand requests a second, even at idleRate.
	leastCharge = 200 * time.Microsecond
	// burstTime is how far an asker may run ahead of its rate.
	burstTime = 100 * time.Millisecond

	// The pause between two requests to one peer for the chain doubles from firstChainPause. It stops at
	// waitingChainPause while the node waits for the chain, and at lastChainPause once it has given up.
	firstChainPause   = 50 * time.Millisecond
	waitingChainPause = time.Second
	lastChainPause    = 5 * time.Minute
	// idleChainTick is how often a node with an incomplete chain looks for peers that it could ask.
	idleChainTick = 2 * time.Second
)
