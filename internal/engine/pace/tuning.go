package pace

import "time"

// None of these bears on safety, and members need not agree on them.
const (
	// The group may keep queueBudget batches queued. It may add bulkBudget of bulkBytes, at
	// most one from each sender, or four times as many of twice that size.
	queueBudget = 2
	bulkBudget  = 4
	bulkBytes   = 128 << 10
	// The pacer's gap is firstGap until a delivery has been timed. longestGap only bounds
	// the harm of timing one across an outage.
	firstGap   = 12 * time.Millisecond
	firstDepth = 4
	longestGap = 10 * time.Second

	// A small batch waits until no call has entered the publish queue for coalesceAfterCall, but no longer
	// than maxCoalesce after the batch before it.
	coalesceAfterCall = time.Millisecond
	maxCoalesce       = 10 * time.Millisecond

	// The publish queue may hold what takes drainTime to deliver, or leastQueue bytes if that is
	// more. It takes nothing once a batch of ours is overdueAfter later than twice the usual time.
	drainTime    = 500 * time.Millisecond
	leastQueue   = 8 << 10
	overdueAfter = time.Second
)
