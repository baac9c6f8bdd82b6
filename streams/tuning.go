package streams

import "time"

// None of these bears on safety, and members need not agree on them, except that
// one member's heartbeat must be well within another's silence.
const (
	heartbeat = 2 * time.Second
	silence   = 7 * time.Second // after which a connection is taken for dead
	// reportGap is the least time between two reports of our durable position.
	reportGap = 200 * time.Millisecond

	firstRedial = 25 * time.Millisecond
	lastRedial  = time.Second

	// chunkBytes is where a chunk is cut, so that votes are not held up by a large
	// ciphertext behind them. It is also the size of one write.
	chunkBytes  = 60 << 10
	readBuffer  = 16 << 10
	smallBuffer = 512

	handshakesPerSecond = 50

	// A peer may draw on its allowance for repair, and for parts of our log that it
	// has had before. It is enough to catch up faster than a group can deliver.
	allowancePerSecond = 128 << 20
	allowanceBurst     = 16 << 20
	requestCost        = 128 << 10 // what the work of a request counts for, in bytes
	queryCost          = 8 << 10
	frameCost          = 512
)
