# shellcheck shell=bash
# Faults in the steps of a change of members: approving a proposal, starting the next epoch, releasing a
# leaver, and rejoining.

mutant_removed-member-is-never-needed() {
	edit internal/epoch/change/settling.go 'return epoch > after &&' 'return false &&'
	changes 'history|no hostage'
}

mutant_removed-newcomer-gives-up-at-once() {
	edit internal/epoch/change/starting.go 'b.Former && b.Settled })' 'b.Former })'
	caught_by ./internal/epoch/change TestARemovedNewcomerStarts
}

mutant_unsought-notices-are-kept-whole() {
	edit internal/epoch/notices/receiver.go 'return unsoughtBytes' 'return MaxNotice'
	caught_by ./internal/epoch/notices TestOnlyTheStartIsKept
}

mutant_successor-id-without-predecessor() {
	edit keys/group.go 'tagGroupID.hash(b, g.lineage.follows[:], g.lineage.first[:])' 'tagGroupID.hash(b, g.lineage.first[:])'
	caught_by ./keys TestWritesTheGoldenFiles
}

mutant_successor-file-with-any-former-members() {
	edit keys/group_file.go 'g.predecessor.id != g.lineage.follows || g.predecessor.FirstID() != g.lineage.first' 'false'
	caught_by ./keys TestBadSuccessorFiles
}

mutant_approval-never-lapses() {
	edit internal/epoch/change/backing.go 'now.Sub(l.approvedAt).Abs() >= approvalLife' 'false'
	caught_by ./internal/epoch/change TestAMemberBacksItsLastApproval
}

mutant_approval-not-stored() {
	edit internal/epoch/change/backing.go 'm.saved.approved, m.saved.approvedAt, m.changed = g.ID(), now, true' 'm.saved.approved, m.saved.approvedAt, m.changed = g.ID(), now, false'
	caught_by ./internal/epoch/change TestAMemberBacksItsLastApproval
}

mutant_ceremony-on-too-few-approvals() {
	edit internal/epoch/change/backing.go '>= m.at.Group.Threshold() && m.Check(g)' '> m.at.Group.Faults() && m.Check(g)'
	caught_by ./internal/epoch/change TestTwoApprovalsAreTooFew
}

mutant_ceremony-only-for-approvers() {
	edit internal/epoch/change/backing.go 'cmp.Or(m.backedByQuorum(now), m.offered)' 'cmp.Or(m.backing, m.offered)'
	changes 'no hostage'
}

mutant_ceremony-before-its-epoch() {
	edit internal/epoch/change/machine.go 'h != nil && h.ID == m.at.Group.ID() && !yield' 'h != nil && !yield'
	edit internal/epoch/change/backing.go ' && m.Check(g) == nil {' ' {'
	caught_by ./internal/epoch/change TestAMemberJoinsNoCeremony
}

mutant_ceremony-with-a-keyless-batch() {
	edit internal/epoch/change/backing.go ' || m.at.Keyless)' ')'
	caught_by ./internal/epoch/change TestABatchWithoutItsKey
}

mutant_confirm-before-the-certificate() {
	edit internal/epoch/change/backing.go 's.Certificate != nil && s.confirmation == nil' 's.confirmation == nil'
	changes authority
}

mutant_confirm-only-one() {
	edit internal/epoch/change/backing.go 's.Certificate != nil && s.confirmation == nil' 's.Certificate != nil && m.NoticeFor(m.cfg.Self).Confirmations == nil'
	caught_by ./internal/epoch/change TestAConfirmationCannot
}

mutant_withdraw-after-confirming() {
	edit internal/epoch/change/backing.go '(s.confirmation != nil || s.IsApprovalCert()) {' 's.IsApprovalCert() {'
	caught_by ./internal/epoch/change TestAConfirmationCannot
}

mutant_approval-cert-unchecked() {
	edit internal/epoch/change/codec.go 'c.check(former.Member(member)); err != nil' 'c.check(former.Member(member)); false'
	caught_by ./internal/epoch/change TestBadNotices
}

mutant_approval-cert-not-passed-on() {
	edit internal/epoch/change/notice.go 'wanted := s.IsApprovalCert() || ' 'wanted := '
	changes 'no hostage'
}

mutant_any-certificate-is-kept() {
	edit internal/epoch/change/backing.go 'm.Certify(p.Group.ID(), p.Certificate)' 'm.enter(p.Group).dealt = true'
	caught_by ./internal/epoch/change TestMadeUpSuccessors
}

mutant_newcomer-believes-f() {
	edit internal/epoch/change/starting.go 'alike > m.at.Group.Faults()' 'alike >= m.at.Group.Faults()'
	changes 'one end|soundness'
}

mutant_newcomer-believes-unlike-outcomes() {
	edit internal/epoch/change/starting.go 'bytes.Equal(a.Outcome.Append(nil), b.Outcome.Append(nil))' 'bytes.Equal(nil, nil)'
	changes 'one end'
}

mutant_newcomer-believes-newcomers() {
	edit internal/epoch/change/starting.go 'for _, id := range memberIDs(m.at.Group) {' 'for id := range m.lastNotice {'
	changes 'one end|soundness'
}

mutant_leaver-told-later-outcomes() {
	edit internal/epoch/change/notice.go ' && (c.Lists(epoch, to) || c.Lists(epoch+1, to))' ''
	changes 'shut out'
}

mutant_epoch-deleted-before-all-start() {
	edit internal/epoch/change/settling.go '!hasLeavers && c.Lists(epoch+2, p.ID)' '!hasLeavers'
	changes 'no hostage|soundness'
}

mutant_leaver-released-during-copying() {
	edit internal/epoch/change/settling.go 'waits := !started || says.Copying' 'waits := !started'
	changes history
}

mutant_leaver-waits-for-the-removed() {
	edit internal/epoch/change/settling.go 'waits && m.isNeeded(p.ID, epoch)' 'waits'
	changes 'shut out'
}

mutant_leaver-gets-no-grace() {
	edit internal/epoch/change/settling.go 'leaverGrace = time.Minute' 'leaverGrace = 0'
	caught_by ./internal/epoch/change TestASlowLeaver
}

mutant_leaver-released-by-f() {
	edit internal/epoch/change/settling.go 'told > (len(members)-1)/3' 'told >= (len(members)-1)/3'
	changes history
}

mutant_renewal-salt-without-id() {
	edit keys/successor.go 'tagRenewal.hash(g.id[:])' 'tagRenewal.hash()'
	caught_by ./keys TestWritesTheGoldenFiles
}

mutant_renewal-for-an-absent-asker() {
	edit internal/epoch/change/renewal.go ' && h.online()' ''
	caught_by ./internal/epoch/change TestTheRenewalIsBackedOnly
}

mutant_renewal-ignores-the-setting() {
	edit internal/epoch/change/renewal.go '!m.cfg.AutoRejoin' 'false'
	caught_by ./internal/epoch/change TestWithoutAutoRejoin
}

mutant_renewal-never-yields() {
	edit internal/epoch/change/renewal.go 'm.backsAnother(now); found {' 'm.backsAnother(now); found && false {'
	caught_by ./internal/epoch/change TestTheRenewalYields
}

mutant_renewal-forgets-whom-it-beat() {
	edit internal/epoch/change/renewal.go 'if l.contested {' 'if false {'
	caught_by ./internal/epoch/change TestARenewalThatBeats
}

mutant_renewal-pause-never-doubles() {
	edit internal/epoch/change/renewal.go 'firstPause<<min(l.renewals, 8)' 'firstPause'
	caught_by ./internal/epoch/change TestRenewalsInARow
}

mutant_marked-home-backs() {
	edit internal/epoch/change/backing.go 'm.role() == Member && m.at.Current {' 'm.role() == Rejoiner || m.at.Current {'
	changes authority
}

mutant_marked-home-joins-unsigned() {
	edit internal/epoch/change/starting.go 's := m.saved.find(end.Successor)' 's := m.saved.find(end.Successor)
	if s != nil {
		s.dealt = true
	}'
	caught_by ./internal/epoch/change TestAMarkedHomeJoinsNo
}

mutant_epoch-deleted-during-copying() {
	edit internal/epoch/change/settling.go 'if !hasLeavers && c.Lists(epoch+2, p.ID) {' 'if !hasLeavers && (started || c.Lists(epoch+2, p.ID)) {'
	caught_by ./node TestNothingIsPrunedWhileARejoinerCopies
}

mutant_ended-epoch-stops-the-node() {
	edit internal/epoch/manager/core/epochs.go 'isClaim && ended' 'isClaim && !ended'
	caught_by ./node TestRemovedMembersCannotRetire
}

mutant_leaver-spoils-its-removal() {
	edit internal/epoch/change/spoiled.go 'i >= 0 && listed &&' 'i >= 0 && (listed || true) &&'
	caught_by ./internal/epoch/change TestALeaverCannotSpoil
}
