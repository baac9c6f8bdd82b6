package notices

import (
	"context"
	"time"

	"golang.org/x/time/rate"
)

// None of these values affects safety, and peers need not agree on them.
const (
	// The pause between attempts doubles from firstRetry up to lastRetry, or up to oldReleaseRetry for a peer
	// that runs an older release.
	firstRetry      = 25 * time.Millisecond
	lastRetry       = time.Second
	oldReleaseRetry = 30 * time.Second
	// openTimeout leaves time for a slow link that bulk data has filled.
	openTimeout = 30 * time.Second

	// streamsPerSecond limits how often a sender opens a stream, however often it is woken. A receiver
	// accepts twice that rate.
	streamsPerSecond = 10
	noticesPerSecond = 50
	bytesPerSecond   = 2 << 20

	// pieceBytes is the size of one write, so that other streams get their turn.
	pieceBytes = 16 << 10
)

// A rateLimit limits the notices between us and one peer, in one direction. The sender obeys the same limit
// as the receiver, so that outdated notices are skipped instead of queueing up in the stream.
type rateLimit struct{ notices, bytes *rate.Limiter }

func newRateLimit() rateLimit {
	return rateLimit{rate.NewLimiter(noticesPerSecond, 2*noticesPerSecond), rate.NewLimiter(bytesPerSecond, MaxNotice)}
}

func (p rateLimit) wait(ctx context.Context, size int) error {
	if err := p.notices.Wait(ctx); err != nil {
		return err
	}
	return p.bytes.WaitN(ctx, size)
}
