# shellcheck shell=bash
# Faults in serving, copying and merging history.

mutant_merge-believes-f-lists() {
	edit internal/epoch/merge/head.go 'if listers > m.f {' 'if listers >= m.f {'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-ignores-the-key() {
	edit internal/epoch/merge/list.go ' && e.Key == other.Key' ''
	caught_by ./internal/epoch/merge TestEveryField
}

mutant_merge-passes-over-unlisted-rivals() {
	edit internal/epoch/merge/merge.go 'if r != candidate {' 'if r != candidate && r.listers > 0 {'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-takes-silence-for-support() {
	edit internal/epoch/merge/head.go '= math.MaxUint64 //' '= math.MaxUint64 & 0 //'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-takes-f-for-proof() {
	edit internal/epoch/merge/merge.go 'if support > m.f {' 'if support >= m.f {'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-ignores-the-outcome() {
	edit internal/epoch/merge/head.go 'e == nil || !m.fits(r.author, e)' 'e == nil'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-ignores-pruning() {
	edit internal/epoch/merge/head.go '= l.oldest - 1' '= math.MaxUint64'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-forgets-when-it-was-pruned() {
	edit internal/epoch/merge/head.go '= l.oldest - 1' '= 0'
	caught_by ./internal/epoch/merge TestPrunedLater
}

mutant_merge-ignores-the-sum() {
	edit internal/epoch/merge/merge.go 'sum > bestSum' 'sum < bestSum'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-needs-fewer-answers() {
	edit internal/epoch/merge/merge.go 'len(silent) > m.f {' 'len(silent) > m.f+1 {'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-gives-no-grace() {
	edit internal/epoch/merge/merge.go 'rest > 0 {' 'rest > Grace {'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-gives-grace-anew() {
	edit internal/epoch/merge/wait_budget.go 'max(p.spent[member][s]-refund[s], 0)' '0'
	caught_by ./internal/epoch/merge TestWaitBudget
}

mutant_merge-drops-a-slow-member() {
	edit internal/epoch/merge/merge.go 'm.waitBudget.credit(member)' '_ = member'
	caught_by ./internal/epoch/merge TestWaitBudget
}

mutant_merge-waits-for-itself() {
	edit internal/epoch/merge/merge.go 'return member == m.self || m.excused' 'return m.excused'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-never-ends-early() {
	edit internal/epoch/merge/merge.go 'best == nil || m.mayPrecedeUnlisted(best)' 'best == nil'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-ends-at-any-unlisted-rival() {
	edit internal/epoch/merge/merge.go ' && candidate.after[r.number] <= m.f' ''
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-hides-unproven-steps() {
	edit internal/epoch/merge/merge.go 'm.place(best, true)' 'm.place(best, false)'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_history-skips-the-digest() {
	edit internal/epoch/history/channel.go 'if a.data != nil && sha256' 'if false && sha256'
	caught_by ./internal/epoch/history TestOneMemberCannot
}

mutant_history-skips-the-count() {
	edit internal/epoch/history/copy.go 'messages != b.Messages {' 'messages < 0 {'
	caught_by ./internal/epoch/history TestBatchThatDoesNot
}

mutant_history-writes-to-a-leaver() {
	edit internal/epoch/history/serve.go 'if !v.allowed(v.id) {
		return 0,' 'if false {
		return 0,'
	caught_by ./internal/epoch/history TestOnlyMembers
}

mutant_history-calls-uncopied-pruned() {
	edit internal/epoch/history/serve.go '!copying && ' '(copying || !copying) && '
	caught_by ./internal/epoch/history TestWhatIsNotHereYet
}

mutant_history-never-rescues() {
	edit internal/epoch/history/window.go 'r = w.planHedge(now)' 'return nil'
	caught_by ./internal/epoch/history TestWindow
}

mutant_history-fetches-without-bound() {
	edit internal/epoch/history/window.go '>= windowBytes {' '>= 64*windowBytes {'
	caught_by ./internal/epoch/history TestWindow
}

mutant_leaver-cannot-finish-copying() {
	edit internal/epoch/manager/core/peers.go 'return c.Lists(epoch, id) })' 'return false })'
	caught_by ./node TestMemberRemovedWhileCopyingMayFinish
}

mutant_history-served-to-former-members() {
	edit internal/epoch/manager/core/peers.go 'return c.Lists(c.Latest(), id) ||' 'return c.Lists(0, id) ||'
	caught_by ./node TestRemovedMemberIsAnsweredNothing
}

mutant_leaver-copies-later-epochs() {
	edit internal/epoch/history/serve.go 'return former' 'return former && false'
	caught_by ./internal/epoch/history TestALeaverGetsNothingOfLaterEpochs
}

mutant_copied-slots-unchecked() {
	edit internal/epoch/history/copy.go 'next.Slot <= b.Slot {' 'false {'
	caught_by ./internal/epoch/history TestFalseSlots
}
