package notices

import (
	"context"
	"time"

	"golang.org/x/time/rate"
)

// None of these bears on safety, and peers need not agree on them.
const (
	// The pause between attempts doubles from the first to the last.
	firstRetry      = 25 * time.Millisecond
	lastRetry       = time.Second
	oldReleaseRetry = 30 * time.Second
	// openTimeout leaves time for a slow link that bulk data has filled.
	openTimeout = 30 * time.Second

	// A receiver takes twice as many streams as a sender opens, however often that is woken.
	streamsPerSecond = 10
	noticesPerSecond = 50
	bytesPerSecond   = 2 << 20

	// pieceBytes is the size of one write, so that other streams get their turn.
	pieceBytes = 16 << 10
)

// A rateLimit limits the notices between us and one peer, in one direction. A sender keeps to
// it too, so that stale notices are skipped and do not queue up.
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
