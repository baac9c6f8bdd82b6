package pace

import "time"

// None of these constants affects safety, and members need not agree on them.
const (
	// The whole group may keep queueBudget batches queued. Large batches earn more: the group may add
	// bulkBudget batches of bulkBytes, at most one for each sender. That allowance grows with the square of
	// the size, so at twice bulkBytes it is four times as many.
	queueBudget = 2
	bulkBudget  = 4
	bulkBytes   = 128 << 10
	// The gap between two batches is firstGap until a delivery has been timed. longestGap only limits the
	// harm of a delivery time that was measured across an outage.
	firstGap   = 12 * time.Millisecond
	firstDepth = 4
	longestGap = 10 * time.Second

	// A small batch waits until no call has entered the publish queue for coalesceAfterCall. It waits at most
	// until maxCoalesce after the previous batch was sealed.
	coalesceAfterCall = time.Millisecond
	maxCoalesce       = 10 * time.Millisecond

	// The publish queue may hold as much as the group delivers in drainTime, or leastQueue bytes if that is
	// more. It takes nothing more once a batch of ours has been in flight for overdueAfter plus twice the
	// usual delivery time.
	drainTime    = 500 * time.Millisecond
	leastQueue   = 8 << 10
	overdueAfter = time.Second
)
