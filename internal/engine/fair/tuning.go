package fair

import "time"

// batchCost is about what a batch costs a member however little it holds, in bytes that
// would cost as much.
const batchCost = 64 << 10

// None of these bears on safety, and members need not agree on them.
const (
	// recordBytes is what a batch takes on disk beside its ciphertext.
	recordBytes = 256
	// equivocatorRate stands in for an operator's rate that is not set.
	equivocatorRate = 1 << 20
	// A sender may be this far ahead of the operator's rate, and of the level.
	rateBurst  = time.Second
	shareBurst = 100 * time.Millisecond

	reviewEvery = 100 * time.Millisecond
	usageDecay  = 500 * time.Millisecond
	// activeFor is how long after its last batch a sender still has a claim on the others.
	activeFor   = 2 * time.Second
	reasonLasts = time.Second

	// Writes are congested when their mean is this far above calm.
	congestedFactor = 4
	congestedMargin = time.Millisecond
	// Under less than lightLoad, calm rises to meet slow writes over some reviews.
	lightLoad       = minCapTotal / 3
	baselineReviews = 8

	// Each review moves the level by one of these factors. It is lifted once it has
	// outgrown every sender.
	fall, rise = 0.7, 1.1
	liftFactor = 4
	// headroom keeps senders that are about equal from being held back.
	headroom = 1.25
	// minCapTotal, divided by the size of the group, is the least that a sender is held to.
	minCapTotal = 32 << 20
)
