package engine

import (
	"runtime"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// None of these bears on safety, and members need not agree on them.
const (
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

	// largeCall is how much must wait in the outbox for it to bypass the publish queue.
	largeCall = 128 << 10
	// repaceEvery is the growth after which the pacer looks at a waiting batch again.
	repaceEvery = 32 << 10

	// PublishAsync waits while its copies take maxAsyncMemory, each buffer of which counts for
	// requestMemory more, and runMemory at each change of topic. No buffer holds more
	// messages than a batch may.
	maxAsyncMemory = 4 << 20
	maxAsyncBuffer = batch.MaxMessages
	requestMemory  = 256
	runMemory      = 32

	// prepareAfter is the quiet after which the next batch's randomness is made.
	prepareAfter = 2 * time.Millisecond
)

func openers() int { return min(runtime.GOMAXPROCS(0), 4) }
