package epochs

import (
	"fmt"
	"strings"
)

// Counts says how often each thing worth testing took place, so that a simulator
// which has stopped reaching one cannot pass unnoticed.
type Counts [len(countNames)]uint64

const (
	countReal = iota
	countChanges
	countInARow
	countThird
	countOneToFour
	countFourToSeven
	countSevenToFour
	countAllReplaced
	countReturned
	countRenewals
	countOvertaken
	countRivalStops
	countSavedUp
	countWithdrawn
	countDelivered
	countVoidFrames
	countMuted
	countReveals
	countResealed
	countCoins
	countCheats
	countCrashes
	countLostStatements
	countLostLedgers
	countTornStarts
	countJoined
	countRejoined
	countMovedOn
	countKeyless
	countTurnedAway
	countCopied
	countUnproven
	countDead
	countDismissed
	countReleased
	countDeleted
	countFrontRuns
	countFalseStatements
	countFalseNotices
	countFalsePages
)

var countNames = [...]string{
	countReal:            "runs with real signatures, coins and encodings",
	countChanges:         "changes",
	countInARow:          "changes that followed another with no calm between",
	countThird:           "third or later changes",
	countOneToFour:       "changes from 1 member to 4",
	countFourToSeven:     "changes from 4 members to 7",
	countSevenToFour:     "changes from 7 members to 4",
	countAllReplaced:     "changes that replaced all of 4 or more",
	countReturned:        "changes that brought a former member back",
	countRenewals:        "renewals",
	countOvertaken:       "epochs that ended before a member had started them",
	countRivalStops:      "STOPs for rival mandates",
	countSavedUp:         "offers of a saved-up mandate",
	countWithdrawn:       "approvals withdrawn",
	countDelivered:       "deliveries",
	countVoidFrames:      "void frames read",
	countMuted:           "times that a stopped member gave up ECHOs",
	countReveals:         "SHARE frames",
	countResealed:        "void batches sealed again",
	countCoins:           "coins that needed shares",
	countCheats:          "bad shares of coins",
	countCrashes:         "crashes",
	countLostStatements:  "crashes that lost unsent statements",
	countLostLedgers:     "crashes that lost a ledger",
	countTornStarts:      "crashes halfway through a start",
	countJoined:          "starts by newcomers",
	countRejoined:        "of them by members that had lost their disks",
	countMovedOn:         "rejoins that the group had moved past",
	countKeyless:         "of them for a key that went with the lost disk",
	countTurnedAway:      "newcomers turned away",
	countCopied:          "batches copied",
	countUnproven:        "of them unproven",
	countDead:            "members and unreleased leavers switched off",
	countDismissed:       "slow leavers that learned only the outcome",
	countReleased:        "leavers released and switched off",
	countDeleted:         "epochs deleted",
	countFrontRuns:       "front-runs tried",
	countFalseStatements: "false statements",
	countFalseNotices:    "false notices",
	countFalsePages:      "false pages of lists",
}

func (w *world) countChange(e, successor *epoch) {
	sizes, overtaken := [2]int{e.size(), successor.size()}, false
	for person := range (e.Members &^ w.faulty &^ w.lostIn(e)).All {
		overtaken = overtaken || w.nodes[person].group != e
	}
	for count, met := range map[int]bool{
		countChanges:     true,
		countInARow:      e.Number > w.restedIn,
		countThird:       e.Number >= 2,
		countOneToFour:   sizes == [2]int{1, 4},
		countFourToSeven: sizes == [2]int{4, 7},
		countSevenToFour: sizes == [2]int{7, 4},
		countAllReplaced: e.size() >= 4 && e.Members&successor.Members == 0,
		countReturned:    successor.Members&^e.Members&w.roster != 0,
		countRenewals:    successor.Renewal,
		countOvertaken:   overtaken,
	} {
		if met {
			w.counts[count]++
		}
	}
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
