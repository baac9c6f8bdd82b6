package merge

import "time"

const (
	// Grace is how long the rest have to answer once n−f members have.
	Grace = 10 * time.Second

	// MaxPage is the highest limit of a request.
	MaxPage = 2048

	// The lists share entryBudget equally. It is about 7 MiB, and leaves four entries each
	// for 128 members' lists of 128 authors.
	entryBudget = 1 << 16
)

// refund is how much grace a member gets back for each batch that it listed in time, and so
// the most that it can delay each. To end the copying loses far more than to leave a step
// unproven, so a member without which it would end may be as slow as 50 batches a second.
var refund = [numRisks]time.Duration{riskUnproven: 200 * time.Microsecond, riskEnd: 20 * time.Millisecond}
