package merge

import "time"

const (
	// Grace is how long the other members have to answer, once n−f members have answered.
	Grace = 10 * time.Second

	// MaxPage is the highest value of Request.Limit.
	MaxPage = 2048

	// entryBudget is the most entries in all lists together, which share it equally. It takes about 7 MiB.
	// With 128 members and 128 authors, each list gets four entries.
	entryBudget = 1 << 16
)

// refund is how much of its wait budget a member gets back for each batch that it has listed in time. So it is
// also the most that a member can delay each batch in the long run. The refund depends on what we risk by going
// on without the member. Ending the copying loses far more than leaving one step unproven does, so the refund for
// that risk is larger: we keep waiting for a member that lists as few as 50 batches a second.
var refund = [numRisks]time.Duration{riskUnproven: 200 * time.Microsecond, riskEnd: 20 * time.Millisecond}
