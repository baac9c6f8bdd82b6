package engine

import (
	"runtime"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// None of these bears on safety, and members need not agree on them.
const (
	// tick paces what is never urgent: repair, pruning, and saving frames that have
	// led to nothing yet.
	tick = 100 * time.Millisecond
	// trimEvery paces the removal of log frames.
	trimEvery = time.Second

	// The loop takes no more input while this much waits for the disk.
	maxUnwrittenBytes  = 8 << 20
	maxUnwrittenFrames = 16 << 10
	// eventsPerTurn is how many events may share one run of the rules.
	eventsPerTurn = 64

	// A chunk with more ciphertext than this is taken before the next one is read.
	largeChunk = 512 << 10
	// faultPause slows the log of a member that has just misbehaved.
	faultPause    = 100 * time.Millisecond
	faultLogEvery = 10 * time.Second
	// finishedPause slows the logs of an epoch that has ended here, which are read only to
	// keep them from filling their connections.
	finishedPause = 10 * time.Millisecond

	// Ciphertexts over middlingBytes are spooled while those that Pebble would get exceed
	// thickRate, in bytes a second over sievePeriod.
	middlingBytes = 4 << 10
	thickRate     = 1 << 20
	sievePeriod   = 250 * time.Millisecond

	// openAtOnce is how many committed batches may be with the openers.
	openAtOnce = 64

	// coalesceBytes is where separate calls stop being packed into one batch. Past
	// it the cost of a batch is already spread thin, and only memory would grow.
	coalesceBytes = 1 << 20
	// weighEvery is the growth after which the pacer looks at a waiting batch again.
	weighEvery = 32 << 10

	// HandOver waits while its copies take maxCopied, each buffer of which counts for
	// requestMemory more, and runMemory at each change of topic. No buffer holds more
	// messages than a batch may.
	maxCopied     = 4 << 20
	largestCopies = batch.MaxMessages
	requestMemory = 256
	runMemory     = 32

	// A write has queued if it takes writeSpread times the least.
	writeSpread      = 3
	longestGathering = 50 * time.Millisecond
	// After lingerMisses waits in vain for a fast commit, there is none for lingerRest.
	lingerMisses = 3
	lingerRest   = time.Second
	// The budget for each kind of wait, in usual writes; see gatherer.
	lingerWorth  = 3
	lingerRepaid = 1.0 / 8

	// The group may keep queueBudget batches queued. It may add bulkBudget of bulkBytes, at
	// most one from each sender, or four times as many of twice that size.
	queueBudget = 2
	bulkBudget  = 4
	bulkBytes   = 128 << 10
	// A blocked call that is one of a closed cohort weighs callBytes more.
	callBytes = 8 << 10
	// The pacer's gap is firstGap until a delivery has been timed. longestGap only bounds
	// the harm of timing one across an outage.
	firstGap   = 12 * time.Millisecond
	firstDepth = 4
	longestGap = 10 * time.Second

	// prepareAfter is the quiet after which the next batch's randomness is made.
	prepareAfter = 2 * time.Millisecond
)

func openers() int { return min(runtime.GOMAXPROCS(0), 4) }
