package streams

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// None of these constants affects safety. Members need not agree on them, except that every member's value of
// heartbeat must be much less than every other member's value of silence.
const (
	heartbeat = 2 * time.Second
	silence   = 7 * time.Second // a connection that is silent this long counts as dead, unless bulk data is moving
	// These give the longer timeout that applies while bulk data is moving. A link of 256 kbit/s needs half a
	// second to send one piece to one member, and after a loss TCP may back off for many seconds.
	busySilence          = 30 * time.Second
	busySilencePerMember = time.Second
	// sharedSilence is when we close a silent connection on a shared host, if its transport has not done so
	// by then.
	sharedSilence = 10 * time.Minute
	// reportGap is the least time between two reports to a peer of how much of its log we have on disk.
	reportGap = 200 * time.Millisecond

	firstRedial = 25 * time.Millisecond
	lastRedial  = time.Second

	// chunkBytes is the size at which a chunk is ended, so that votes do not have to wait for a large
	// ciphertext that follows them.
	chunkBytes = 60 << 10
	// pieceBytes is the size of one write. With yamux's header it fills a TLS record.
	pieceBytes  = 16<<10 - 12
	readBuffer  = 16 << 10
	smallBuffer = 512

	// These limit how much of a paused log is buffered in memory, on connections where it cannot be left in
	// the stream. See readAhead.
	readAheadBudget = 48 << 20 // for all peers together
	leastReadAhead  = 1 << 20
	mostReadAhead   = 8 << 20
	readAheadChunks = 1024
	frameMemory     = 256

	// twinSwaps is how many times two connections must take over from each other as a peer's one stream on our
	// log (see logSession), before we conclude that they lead to two running copies of the peer.
	twinSwaps     = 4
	maxHandshakes = 8

	handshakesPerSecond = 50
	requestsPerSecond   = 250
	// Heartbeats and reports pile up while a stream is paused, and are then read at no more than this rate.
	idlePerSecond = 10_000
	idleRest      = time.Second / 10

	// These set each peer's repair limit. It is high enough for a peer to catch up faster than a group can
	// deliver.
	repairBytesPerSecond = 128 << 20
	repairBurst          = 16 << 20
	queryCost            = 8 << 10 // the work of one query, expressed in bytes

	// These set each peer's repeat limit, which bounds the work that the peer makes us do twice. A correct
	// peer causes such work only when a stream breaks. The burst covers everything that can be in flight at
	// that moment.
	repeatBytesPerSecond = 16 << 20
	repeatBurst          = 48 << 20
	frameCost            = 64       // bytes charged for sending a frame again
	statementCost        = 1 << 10  // bytes charged for sending or receiving a statement again
	checkCost            = 64 << 10 // bytes charged for verifying a ciphertext's proof
	// lookAhead is an upper bound on how many slots past a sender's last commit we ever read in a correct
	// log. It adds up the window, a paused chunk, the chunk after that, and a read-ahead buffer full of the
	// smallest INITs.
	lookAhead = protocol.Window + 2*wire.MaxChunkFrames + mostReadAhead/(2*frameMemory)
)
