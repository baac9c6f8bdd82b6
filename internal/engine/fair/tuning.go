package fair

import "time"

// batchCost is roughly the fixed work that any batch costs a member, expressed as the number of bytes that
// would cost the same.
const batchCost = 64 << 10

// None of these constants affects safety, and members need not agree on them.
const (
	// recordBytes is the room that a batch takes on disk in addition to its ciphertext.
	recordBytes = 256
	// equivocatorRate is the limit on an equivocator's bytes a second if the operator has set no rate.
	equivocatorRate = 1 << 20
	// A sender may send in one burst what the operator's rate allows in rateBurst, and what the rate cap allows
	// in shareBurst.
	rateBurst  = time.Second
	shareBurst = 100 * time.Millisecond

	reviewEvery = 100 * time.Millisecond
	usageDecay  = 500 * time.Millisecond
	// activeFor is how long after its last batch a sender still counts as active.
	activeFor   = 2 * time.Second
	reasonLasts = time.Second

	// The node is congested when its mean write takes longer than congestedFactor times the baseline, plus
	// congestedMargin.
	congestedFactor = 4
	congestedMargin = time.Millisecond
	// While all senders together cause less than lightLoad of cost a second, slow writes are not their doing. The
	// baseline then rises to match those writes, over about baselineReviews reviews of the rate cap.
	lightLoad       = minCapTotal / 3
	baselineReviews = 8

	// Each review multiplies the rate cap by fall or by rise. The cap is removed once it is liftFactor times
	// the rate of the heaviest sender.
	fall, rise = 0.7, 1.1
	liftFactor = 4
	// headroom is the factor by which the cap stays above an ordinary sender's rate, so that senders with
	// about equal rates are not held back.
	headroom = 1.25
	// minCapTotal, divided by the number of members, is the lowest that the rate cap ever goes.
	minCapTotal = 32 << 20
)
