package pace

import "time"

// None of these constants affects safety, and members need not agree on them.
const (
	// The whole group may keep queueBudget batches queued. Large batches may exceed that budget: if the waiting
	// batches have bulkBytes each, the group may queue bulkBudget more of them, but at most one more for each
	// sender. That allowance grows with the square of the batch size, so at twice bulkBytes it is four times as
	// large.
	queueBudget = 2
	bulkBudget  = 4
	bulkBytes   = 128 << 10
	// The gap between two batches is firstGap until a delivery has been timed. The gap is never more than
	// longestGap. That limit matters only after an outage, which can make the measured delivery time very long.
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
