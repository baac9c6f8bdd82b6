package sim

import (
	"fmt"
	"strings"

	"github.com/bcrb-net/bcrb/protocol"
)

// counts says how often each event worth testing took place. If a change to the simulator makes it stop
// reaching one of them, the test notices.
type counts [80]uint64

// A counter is an index into counts.
type counter int

// A kind says which runs should reach an event: those with fixed members or those with changes, with only
// causal epochs or with ordered ones.
type kind int

const (
	fixedRuns kind = 1 << iota
	changingRuns
	orderedRuns
	switchingRuns
	causalRuns = fixedRuns | changingRuns
	blockRuns  = orderedRuns | switchingRuns
	allRuns    = causalRuns | blockRuns
)

type counted struct {
	name       string
	expectedIn kind
}

var counters []counted

func newCounter(expectedIn kind, name string) counter {
	counters = append(counters, counted{name, expectedIn})
	return counter(len(counters) - 1)
}

var (
	countReal                = newCounter(allRuns, "runs on real cryptography and encodings")
	countDelivered           = newCounter(allRuns, "deliveries")
	countGarbage             = newCounter(allRuns, "of them skipped as garbage")
	countFastCommits         = newCounter(allRuns, "commits with too few READYs, and so on ECHOs")
	countSlowCommits         = newCounter(allRuns, "commits with too few ECHOs, and so on READYs")
	countSpooled             = newCounter(allRuns, "ciphertexts spooled")
	countPaused              = newCounter(allRuns, "reads of a log that was paused")
	countBlocked             = newCounter(causalRuns, "writes with votes behind a barrier")
	countCrashes             = newCounter(allRuns, "crashes")
	countLostFrames          = newCounter(allRuns, "crashes that lost unsent frames")
	countUndone              = newCounter(allRuns, "unsynced deliveries that a crash took back")
	countRepairedCiphertexts = newCounter(allRuns, "ciphertexts repaired")
	countRepairedReadies     = newCounter(allRuns, "READYs offered by repair")
	countBlamed              = newCounter(allRuns, "faults pinned on faulty members")
	countFrontRuns           = newCounter(allRuns, "front-runs tried")
	countEquivocations       = newCounter(allRuns, "equivocations")
	countWithheld            = newCounter(allRuns, "frames withheld")
	countBadShares           = newCounter(allRuns, "bad shares")
	countAimedShares         = newCounter(fixedRuns, "shares aimed at a wrong key")
	countCopies              = newCounter(allRuns, "ciphertexts copied")
	countFlooded             = newCounter(allRuns, "frames and requests flooded")
	countRepairLies          = newCounter(allRuns, "lies in repair")
	countRewrites            = newCounter(allRuns, "logs rewritten at reconnection")
	countTwinBatches         = newCounter(fixedRuns|orderedRuns, "batches sealed by twins")

	countChanges         = newCounter(changingRuns, "changes")
	countInARow          = newCounter(changingRuns, "changes that followed another with no recovery between")
	countThird           = newCounter(changingRuns, "third or later changes")
	countOneToFour       = newCounter(changingRuns, "changes from 1 member to 4")
	countFourToSeven     = newCounter(changingRuns, "changes from 4 members to 7")
	countSevenToFour     = newCounter(changingRuns, "changes from 7 members to 4")
	countAllReplaced     = newCounter(changingRuns, "changes that replaced all of 4 or more")
	countReturned        = newCounter(changingRuns, "changes that brought a former member back")
	countRenewals        = newCounter(changingRuns, "renewals")
	countOvertaken       = newCounter(changingRuns, "epochs that ended before a member had started them")
	countRivalStops      = newCounter(changingRuns, "STOPs for rival approval certificates")
	countSavedUp         = newCounter(changingRuns, "offers of a saved-up approval certificate")
	countWithdrawn       = newCounter(changingRuns, "approvals withdrawn")
	countTinyRate        = newCounter(changingRuns, "recoveries in which a stopped member sent next to no ECHOs")
	countReveals         = newCounter(changingRuns, "SHARE frames")
	countTooLate         = newCounter(changingRuns, "batches sealed too late for their epoch")
	countRequeued        = newCounter(changingRuns, "changes that returned void batches to the publish queue")
	countQueued          = newCounter(changingRuns, "calls accepted by the publish queue")
	countCoins           = newCounter(changingRuns, "coins that needed shares")
	countCheats          = newCounter(changingRuns|blockRuns, "faults that concern no slot, such as bad shares of coins")
	countLostStatements  = newCounter(changingRuns, "crashes that lost unsent statements")
	countLostSavedStates = newCounter(changingRuns, "crashes that lost a write of the saved state")
	countTornStarts      = newCounter(changingRuns, "crashes between an epoch's start in the store and in the keys")
	countJoined          = newCounter(changingRuns, "starts by newcomers")
	countRejoined        = newCounter(changingRuns, "of them by members that had lost their disks")
	countMovedOn         = newCounter(changingRuns, "rejoins that the group had moved past")
	countKeyless         = newCounter(changingRuns, "of them for a key that went with the lost disk")
	countTurnedAway      = newCounter(changingRuns, "newcomers turned away")
	countCopied          = newCounter(changingRuns, "batches copied")
	countUnproven        = newCounter(changingRuns, "of them unproven")
	countDead            = newCounter(changingRuns, "members and unreleased leavers switched off")
	countDismissed       = newCounter(changingRuns, "slow leavers that learned only the outcome")
	countReleased        = newCounter(changingRuns, "leavers released and switched off")
	countDeleted         = newCounter(changingRuns, "epochs deleted")
	countFalseStatements = newCounter(changingRuns|blockRuns, "false statements")
	countFalseNotices    = newCounter(changingRuns, "false notices")
	countFalsePages      = newCounter(changingRuns, "false pages of lists")

	countBlocks         = newCounter(blockRuns, "blocks")
	countBlocksInFaults = newCounter(blockRuns, "of them begun during faults")
	countVotedDown      = newCounter(blockRuns, "DONEs for no in blocks")
	countBlockCoins     = newCounter(blockRuns, "shares of coins in blocks")
	countFarBehind      = newCounter(blockRuns, "frames of statements from three or more blocks behind")
	countLostBundles    = newCounter(blockRuns, "crashes that lost unsent statements of a block")
	countRivalProposals = newCounter(switchingRuns, "PROPOSEs for rival approval certificates")
	countToTotal        = newCounter(switchingRuns, "changes from the causal order to the total one")
	countToCausal       = newCounter(switchingRuns, "changes from the total order to the causal one")
	countStayedTotal    = newCounter(switchingRuns, "changes that kept the total order")
)

func (w *world) count(c counter) { w.counts[c]++ }

func (w *world) countIf(met bool, c counter) {
	if met {
		w.counts[c]++
	}
}

func (w *world) countChange(e, successor *epoch) {
	sizes, overtaken := [2]int{e.size(), successor.size()}, false
	for person := range (e.Members &^ w.faulty &^ w.lostIn(e)).All {
		overtaken = overtaken || w.nodes[person].group != e
	}
	w.count(countChanges)
	w.countIf(e.Number > w.restedIn, countInARow)
	w.countIf(e.Number >= 2, countThird)
	w.countIf(sizes == [2]int{1, 4}, countOneToFour)
	w.countIf(sizes == [2]int{4, 7}, countFourToSeven)
	w.countIf(sizes == [2]int{7, 4}, countSevenToFour)
	w.countIf(e.size() >= 4 && e.Members&successor.Members == 0, countAllReplaced)
	w.countIf(successor.Members&^e.Members&w.everMembers != 0, countReturned)
	w.countIf(successor.Renewal, countRenewals)
	w.countIf(overtaken, countOvertaken)
	w.countIf(!e.Ordered && successor.Ordered, countToTotal)
	w.countIf(e.Ordered && !successor.Ordered, countToCausal)
	w.countIf(e.Ordered && successor.Ordered, countStayedTotal)
}

// A vote is an ECHO or a READY for a batch. The tests count how often a batch commits on ECHOs, and how often
// on READYs, but the core does not say which happened. So the simulator records the votes that it gave the
// core. Often there were enough of only one kind.
type vote struct {
	kind  protocol.Kind
	batch *batch
}

func (r *replica) hear(from int, kind protocol.Kind, digest protocol.Digest) {
	if kind == protocol.Echo || kind == protocol.Ready {
		r.votes[vote{kind, r.w.batches[digest]}] |= only(from)
	}
}

// countPath counts by which kind of vote b has just committed. It assumes that the replica's own votes were
// for b.
func (r *replica) countPath(b *batch) {
	n, f := r.in.size(), r.in.group.Faults()
	r.w.countIf(1+r.votes[vote{protocol.Ready, b}].Len() <= 2*f, countFastCommits)
	r.w.countIf(1+r.votes[vote{protocol.Echo, b}].Len() <= (n+f)/2+f, countSlowCommits)
}

func (c *counts) add(other *counts) {
	for i := range c {
		c[i] += other[i]
	}
}

func (c *counts) String() string {
	var b strings.Builder
	for i, counted := range counters {
		if c[i] > 0 {
			fmt.Fprintf(&b, "%12d %s\n", c[i], counted.name)
		}
	}
	return b.String()
}
