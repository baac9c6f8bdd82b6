# shellcheck shell=bash
# Faults in choosing an epoch's order, and in copying the history of an ordered epoch.

mutant_renewal-drops-the-order() {
	edit keys/successor.go 'protocol: g.Order().protocol()' 'protocol: causalProtocol'
	caught_by ./keys TestSuccessorsKeepTheOrder
}

mutant_successor-drops-the-order() {
	edit keys/successor.go 'SuccessorWithOrder(members, g.Order())' 'SuccessorWithOrder(members, CausalOrder)'
	caught_by ./keys TestSuccessorsKeepTheOrder
}

mutant_ordered-group-of-33() {
	edit keys/group.go 'len(members) > MaxOrderedMembers {' 'len(members) > MaxOrderedMembers+1 {'
	caught_by ./keys TestAnOrderedGroupHasAtMost32Members
}

mutant_order-is-approved-beside-an-old-member() {
	edit internal/epoch/change/backing.go 'm.checkReleases(g); err != nil {' 'm.checkReleases(g); false {'
	caught_by ./internal/epoch/change TestAMemberThatIsTooOld
}

mutant_order-is-backed-beside-an-old-member() {
	edit internal/epoch/change/backing.go 's != nil && m.held == nil {' 's != nil {'
	caught_by ./internal/epoch/change TestAnApprovalIsHeld
}

mutant_old-member-keeps-its-veto() {
	edit internal/epoch/change/order.go 'm.at.Membership.WasOrdered()' 'm.at.Group.Ordered()'
	caught_by ./internal/epoch/change TestPretendingToBeOld
}

mutant_ceremony-forgets-an-ordered-epoch() {
	edit bootstrap/ceremony_wire.go 'case wasOrdered || ' 'case '
	caught_by ./bootstrap TestCeremonyAfterAnOrderedEpoch
}

mutant_merge-ignores-a-total-order() {
	edit internal/epoch/merge/merge.go 'return m.outcome.Epochs[m.epoch].Ordered()' 'return false'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-believes-one-index() {
	edit internal/epoch/merge/head.go ' && (!m.ordered() || e.Index == theirs.Index)' ''
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-skips-an-index() {
	edit internal/epoch/merge/merge.go '-1 == m.index {' '-1 <= m.index {'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_manager-forgets-an-ordered-epoch() {
	edit internal/epoch/manager/ceremony.go 'WasOrdered: c.wasOrdered' 'WasOrdered: false'
	caught_by ./node TestAMemberThatLooksTooOld 'open to old releases'
}

mutant_signer-takes-any-floor-of-a-quiet-sender() {
	edit internal/signing/order.go 'indexOf(next[0], r.after+1) <= p.AfterIndex' 'indexOf(next[0], r.after+1) == 0'
	caught_by ./internal/signing TestASignerSignsExactlyTheTrueRanges
}

mutant_signer-signs-below-the-indexes() {
	edit internal/signing/order.go 'indexOf(b, first) <= p.AfterIndex' 'indexOf(b, first) == 0'
	caught_by ./internal/signing TestASignerSignsExactlyTheTrueRanges
}

mutant_signer-signs-a-gap-in-the-indexes() {
	edit internal/signing/order.go 'indexOf(b, last) > p.LastIndex' 'indexOf(b, last) == 0'
	caught_by ./internal/signing TestASignerSignsExactlyTheTrueRanges
}

mutant_signer-leaves-out-the-index() {
	edit internal/signing/statement.go 'm.GroupIndex = m.Index' 'm.GroupIndex = 0'
	caught_by ./internal/signing TestAProofHasAnIndex
}

mutant_ordered-start-may-hide-a-sender() {
	edit internal/follow/start.go 'Skipped(l.cursor) != s.Page.LastIndex || ' ''
	caught_by ./internal/follow TestAStartMustBeAPlaceInATotalOrder
}

mutant_verifying-reader-believes-an-ordered-start() {
	edit node/client/verify.go 'loop.CheckStart = q.After == nil &&' 'loop.CheckStart = false &&'
	caught_by ./node/client TestAFalseStartCannotHideASenderInAnOrderedGroup
}

mutant_ordered-start-may-leave-a-gap() {
	edit internal/follow/start.go 'slices.ContainsFunc(page.Messages, misplaced)' 'misplaced == nil'
	caught_by ./internal/follow TestAStartMustBeAPlaceInATotalOrder
}

mutant_old-member-is-forgotten-when-offline() {
	edit internal/epoch/manager/releases.go 'len(listed) > 0 {' 'len(listed) >= 0 {'
	caught_by ./node TestAMemberThatLooksTooOldHoldsUpOnlyTheFirstOrderedEpoch
}
