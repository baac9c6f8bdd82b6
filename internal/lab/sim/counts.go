package sim

import (
	"fmt"
	"strings"
)

// Counts says how often each thing worth testing took place, so that a simulator
// which has stopped reaching one cannot pass unnoticed.
type Counts [len(countNames)]uint64

const (
	countReal = iota
	countDelivered
	countGarbage
	countFastCommits
	countSlowCommits
	countEchoesLetThrough
	countPaused
	countBlocked
	countCrashes
	countLostTurns
	countReloaded
	countRepairedCiphertexts
	countRepairedReadies
	countBlamed
	countFrontRuns
	countEquivocations
	countWithheld
	countBadShares
	countAimedShares
	countCopies
	countFlooded
	countRepairLies
	countRewrites
	countTwinBatches
)

var countNames = [...]string{
	countReal:                "runs on real cryptography",
	countDelivered:           "deliveries",
	countGarbage:             "batches skipped as garbage",
	countFastCommits:         "commits with too few READYs, and so on ECHOs",
	countSlowCommits:         "commits with too few ECHOs, and so on READYs",
	countEchoesLetThrough:    "lifted limits that had held back an ECHO",
	countPaused:              "reads paused by the window",
	countBlocked:             "votes seen behind a barrier",
	countCrashes:             "crashes",
	countLostTurns:           "crashes that lost unsent frames",
	countReloaded:            "slots reloaded from disk",
	countRepairedCiphertexts: "ciphertexts repaired",
	countRepairedReadies:     "READYs offered by repair",
	countBlamed:              "faults pinned on faulty members",
	countFrontRuns:           "front-runs tried",
	countEquivocations:       "equivocations",
	countWithheld:            "frames withheld",
	countBadShares:           "bad shares",
	countAimedShares:         "shares aimed at a wrong key",
	countCopies:              "ciphertexts copied",
	countFlooded:             "frames and requests flooded",
	countRepairLies:          "lies in repair",
	countRewrites:            "logs rewritten at reconnection",
	countTwinBatches:         "batches sealed by twins",
}

// Add adds other to c.
func (c *Counts) Add(other Counts) {
	for i := range c {
		c[i] += other[i]
	}
}

func (c Counts) String() string {
	var b strings.Builder
	for i, name := range countNames {
		fmt.Fprintf(&b, "%12d %s\n", c[i], name)
	}
	return b.String()
}
