package engine

import (
	"runtime"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// None of these constants affects safety, and members need not agree on them.
const (
	// eventsPerTurn is how many events may share one run of the rules.
	eventsPerTurn = 64

	// After a chunk with more than largeChunk bytes of ciphertexts and statements, a stream does not read ahead
	// until the core has consumed that chunk.
	largeChunk = 512 << 10
	// faultPause is how long we pause reading the log of a member that has just misbehaved.
	faultPause    = 100 * time.Millisecond
	faultLogEvery = 10 * time.Second
	// finishedPause is the pause before each chunk of a log once the epoch has finished here. We then discard the
	// frames, and read them only so that unread data does not block the connection.
	finishedPause = 10 * time.Millisecond

	// When more than largeCall bytes are waiting in the outbox, they bypass the publish queue and wait for a
	// batch.
	largeCall = 128 << 10
	// Each time the outbox has grown by repaceEvery bytes, the sealer asks the pacer again whether to seal.
	repaceEvery = 32 << 10

	// PublishAsync blocks while its copies use maxAsyncMemory. Each buffer of copied messages counts as its
	// capacity plus requestMemory, plus runMemory for each change of topic. A message takes at least one byte, so
	// a buffer of maxAsyncBuffer bytes never holds more messages than a batch may.
	maxAsyncMemory = 4 << 20
	maxAsyncBuffer = batch.MaxMessages
	requestMemory  = 256
	runMemory      = 32

	// prepareAfter is how long the sealer must be idle before it precomputes the randomness for its next
	// batch.
	prepareAfter = 2 * time.Millisecond
)

func openers() int { return min(runtime.GOMAXPROCS(0), 4) }
