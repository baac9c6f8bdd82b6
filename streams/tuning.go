package streams

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// None of these bears on safety, and members need not agree on them, except that
// one member's heartbeat must be well within another's silence.
const (
	heartbeat = 2 * time.Second
	silence   = 7 * time.Second // after which a calm connection is taken for dead
	// While bulk data moves, a link of 256 kbit/s needs half a second for a piece to
	// each member, and TCP may back off for many more after a loss.
	busySilence          = 30 * time.Second
	busySilencePerMember = time.Second
	// sharedSilence is the last resort on a host whose transports notice nothing.
	sharedSilence = 10 * time.Minute
	// reportGap is the least time between two reports of our durable position.
	reportGap = 200 * time.Millisecond

	firstRedial = 25 * time.Millisecond
	lastRedial  = time.Second

	// chunkBytes is where a chunk is cut, so that votes are not held up by a large
	// ciphertext behind them.
	chunkBytes = 60 << 10
	// pieceBytes is the size of one write. With yamux's header it fills a TLS record.
	pieceBytes  = 16<<10 - 12
	readBuffer  = 16 << 10
	smallBuffer = 512

	// What is read ahead of a paused log, where it cannot be left in the stream.
	readAheadBudget = 48 << 20 // for all peers
	leastReadAhead  = 1 << 20
	mostReadAhead   = 8 << 20
	readAheadChunks = 1024
	frameMemory     = 256

	// twinSwaps is how often two connections must evict each other to count as two nodes.
	twinSwaps     = 4
	maxHandshakes = 8

	handshakesPerSecond = 50
	requestsPerSecond   = 250
	// Heartbeats and reports pile up during a pause, and are then read at this rate.
	idlePerSecond = 10_000
	idleRest      = time.Second / 10

	// A peer draws on its allowance for repair. It is enough to catch up faster than
	// a group can deliver.
	repairBytesPerSecond = 128 << 20
	repairBurst          = 16 << 20
	queryCost            = 8 << 10 // what the work of a query counts for, in bytes

	// Work that we do twice for a peer is waste, which a correct one causes only when
	// a stream breaks. The burst covers all that can be in flight then.
	repeatBytesPerSecond = 16 << 20
	repeatBurst          = 48 << 20
	frameCost            = 64       // of sending a frame again
	statementCost        = 1 << 10  // of sending or hearing a statement again
	checkCost            = 64 << 10 // of checking a ciphertext's proof
	// lookAhead is further past a sender's last commit than a correct log is ever read:
	// the window, a paused chunk, the one after it, and the smallest INITs read ahead.
	lookAhead = protocol.Window + 2*wire.MaxChunkFrames + mostReadAhead/(2*frameMemory)
)
