#!/usr/bin/env bash
# Plants faults one at a time, and fails unless the tests catch every one.
# The work tree is never changed: the edits go to copies, through `go test -overlay`.
#
#   scripts/mutants.sh [--check] [NAME]...
#
# --check builds and runs nothing. It fails if a mutant's text or test is gone.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each mutant is a function. `edit FILE OLD NEW` replaces a text that must occur
# exactly once. `caught_by` names a test that must pass before the edits and fail
# after them; `simulator PROMISE` asks that the quick seeds see that promise break, and
# `changes PROMISE` asks it of those with changes of members.

mutant_echo-every-init() {
	edit protocol/read.go 'if t.init != (Digest{}) {
			return false
		}' 'if t.init == f.Digest {
			return false
		}
		t.echoes[m.cfg.Self] = vote{}'
	edit protocol/read.go 'if t.echoes[from].cast() {' 'if t.echoes[from].digest == f.Digest {'
	simulator progress
}

mutant_commit-on-clear-readies-only() {
	edit protocol/rules.go 'votesFor(own.digest, t.readies) >= m.commitQuorum' \
		'func() bool { d, ok := m.clearQuorum(t.readies, m.commitQuorum); return ok && d == own.digest }()'
	edit protocol/barrier.go 'if !t.readies[m.cfg.Self].cast() {' 'if !t.certified {'
	simulator progress
}

mutant_no-echo-after-ready() {
	edit protocol/rules.go '|| m.heldBack(t.slot) {' '|| m.heldBack(t.slot) || t.readies[m.cfg.Self].cast() {'
	simulator progress
}

mutant_no-barrier-on-echo() {
	edit protocol/rules.go 'm.clearQuorum(t.echoes,' 'm.clearQuorum(ahead(t.echoes),'
	ignore_barrier
}

mutant_no-barrier-on-ready() {
	edit protocol/rules.go 'm.clearQuorum(t.readies,' 'm.clearQuorum(ahead(t.readies),'
	ignore_barrier
}

# ahead moves votes to the start of their logs, where no ACK is before them.
ignore_barrier() {
	edit protocol/rules.go 'func votesFor(' 'func ahead(votes []vote) []vote {
	votes = slices.Clone(votes)
	for i := range votes {
		if votes[i].inLog() {
			votes[i].position = 1
		}
	}
	return votes
}

func votesFor('
	simulator order
}

mutant_commit-without-own-ready() {
	edit protocol/rules.go 'own := t.readies[m.cfg.Self]' 'own := t.readies[m.cfg.Self]
	if !own.cast() {
		own = vote{t.held, 1}
	}'
	simulator order
}

mutant_threshold-f-plus-1() {
	edit protocol/machine.go 'n - f,' 'f + 1,'
	edit keys/group.go 'return g.Size() - g.Faults()' 'return g.Faults() + 1'
	simulator order
}

mutant_barrier-waits-for-share-check() {
	edit protocol/read.go 'if !t.committed {' 'if !t.committed && t.held != (Digest{}) {'
	simulator order
}

mutant_no-ciphertext-repair() {
	edit protocol/repair.go 'Ciphertext: t.held != digest' 'Ciphertext: false'
	simulator progress
}

mutant_no-ready-repair() {
	edit protocol/repair.go '.cast() && !t.certified' '.cast() && false'
	simulator progress
}

mutant_small-echo-quorum() {
	edit protocol/machine.go '(n+f)/2 + 1,' '2*f + 1,'
	simulator progress
}

mutant_small-commit-quorum() {
	edit protocol/machine.go '2*f + 1,' 'f + 1,'
	simulator progress
}

mutant_repaired-ready-is-clear() {
	edit protocol/barrier.go 'return v.inLog() && (len(b) == 0 ||' 'return v.cast() && (!v.inLog() || len(b) == 0 ||'
	edit protocol/repair.go '.cast() && !t.certified' '.cast() && !t.certified
			if !t.readies[m.cfg.Self].cast() && !yield(Want{Slot: t.slot, Digest: t.held, Readies: true}) {
				return
			}'
	simulator order
}

mutant_drop-frames-beyond-window() {
	edit protocol/read.go 'return Verdict{Paused: true}, nil' 'm.count(from, f)
		return Verdict{}, nil'
	simulator progress
}

mutant_echo-not-held-back() {
	edit protocol/rules.go ' || m.heldBack(t.slot) {' ' {'
	simulator memory
}

mutant_cache-never-evicts() {
	edit protocol/flush.go 'm.queue.evict()' ''
	simulator memory
}

mutant_restart-forgets-barrier() {
	edit protocol/flush.go 'slices.Sort(m.members[i].barrier)' 'm.members[i].barrier = slices.Clone(barrier(nil))'
	simulator order
}

mutant_restart-forgets-own-batches() {
	edit protocol/records.go 'p.position, p.proposed = r.Uvarint(), r.Uvarint()' 'p.position, _ = r.Uvarint(), r.Uvarint()'
	simulator durability
}

mutant_blame-too-eager() {
	edit protocol/read.go 'voter.ackTotal + uint64(len(m.members))*m.cfg.Window' 'voter.ackTotal + m.cfg.Window'
	simulator blame
}

mutant_label-without-slot() {
	edit keys/seal.go 'place = binary.BigEndian.AppendUint64(place, slot)' ''
	caught_by ./keys TestCheckRefusesAnotherPlace
}

mutant_fast-path-without-s-check() {
	edit keys/open.go 'ok = ok && equal(shared, o.groupTable().mulPublic(r))' ''
	caught_by ./keys TestCraftedShareCannotSplitTheVerdict
	caught_by ./internal/lab/sim TestEachAdversaryOnRealCryptography 'agreement broke.*'
}

mutant_node-sends-before-write() {
	edit internal/store/commit.go 's.reveal(next, entries)' ''
	edit internal/store/commit.go 'if err := s.commit(b, next); err != nil {' 's.reveal(next, entries)
	if err := s.commit(b, next); err != nil {'
	caught_by ./node TestNothingLeavesBeforeItsWrite '[1-9][0-9]* frames offered, [0-9]+ messages shown'
}

mutant_node-repairs-before-write() {
	edit internal/engine/backend.go 'err == nil && synced != nil {' 'false {'
	caught_by ./internal/engine TestRepairWaitsForTheWriteThatHoldsItsReady 'repair was answered for slot 1'
}

mutant_node-repairs-before-the-next-write() {
	edit internal/engine/loop.go 'case l.machine.HasOutput():' 'case l.machine.HasOutput() && l.writing == nil:'
	caught_by ./internal/engine TestRepairWaitsForTheWriteThatHoldsItsReady 'repair was answered for slot 2'
}

mutant_node-has-no-barrier() {
	edit protocol/barrier.go ' && (len(b) == 0 || v.position < b[0])' ' && len(b) >= 0'
	caught_by ./internal/lab/adversary TestFrontRunnerAlwaysComesSecond 'node3 delivered .* first'
	caught_by ./cmd/bcrb-node/internal/demo 'TestAttacks/front-run' 'the front-run check failed'
}

mutant_node-ignores-repaired-readies() {
	edit internal/engine/repairer.go 'l.machine.RepairReady(member, a.Slot, a.Ready)' ''
	caught_by ./internal/lab/adversary TestRepairBringsAReadyThatNoLogDoes 'gave up waiting until the victim delivers' -patience 20s
}

mutant_node-prunes-without-acks() {
	edit internal/engine/horizon.go 'h.Acked[sender] = min(h.Acked[sender], l.machine.Acked(voter, sender))' '_ = voter'
	caught_by ./internal/lab/adversary TestPruningWaitsForAMemberThatLacksCiphertexts 'which the victim lacks'
}

mutant_one-liar-stops-a-node() {
	edit streams/mesh.go '.Faults()+1 {' '.Faults() {'
	caught_by ./streams TestItTakesMoreThanFPrunedLogsToHalt 'the word of one member halted it'
}

mutant_merge-believes-f-lists() {
	edit internal/epoch/merge/rival.go 'if listers > m.f {' 'if listers >= m.f {'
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
	edit internal/epoch/merge/rival.go '= math.MaxUint64 //' '= math.MaxUint64 & 0 //'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-takes-f-for-proof() {
	edit internal/epoch/merge/merge.go 'if support > m.f {' 'if support >= m.f {'
	caught_by ./internal/epoch/merge TestCopiedHistory
}

mutant_merge-ignores-the-outcome() {
	edit internal/epoch/merge/rival.go 'e == nil || !m.fits(r.author, e)' 'e == nil'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-ignores-pruning() {
	edit internal/epoch/merge/rival.go '= l.oldest - 1' '= math.MaxUint64'
	caught_by ./internal/epoch/merge TestRules
}

mutant_merge-forgets-when-it-was-pruned() {
	edit internal/epoch/merge/rival.go '= l.oldest - 1' '= 0'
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
	edit internal/epoch/merge/patience.go 'max(p.spent[member][s]-earned[s], 0)' '0'
	caught_by ./internal/epoch/merge TestPatience
}

mutant_merge-drops-a-slow-member() {
	edit internal/epoch/merge/merge.go 'm.patience.credit(member)' '_ = member'
	caught_by ./internal/epoch/merge TestPatience
}

mutant_merge-waits-for-itself() {
	edit internal/epoch/merge/merge.go 'bool { return member == m.self })' 'bool { return false })'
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
	edit internal/epoch/history/lane.go 'if a.data != nil && sha256' 'if false && sha256'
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
	edit internal/epoch/history/window.go 'r = w.planRescue(now)' 'return nil'
	caught_by ./internal/epoch/history TestWindow
}

mutant_history-fetches-without-bound() {
	edit internal/epoch/history/window.go '>= windowBytes {' '>= 64*windowBytes {'
	caught_by ./internal/epoch/history TestWindow
}

mutant_full-acks-after-stop() {
	edit protocol/ending.go 'if e == nil || e.cut != nil {' 'if e == nil || true {'
	changes 'one end|nothing lost'
}

mutant_too-few-stops-count() {
	edit internal/epoch/closing/agree.go 'counting >= m.allButFew &&' 'counting >= max(m.allButFew-1, 1) &&'
	changes 'one end|nothing lost'
}

mutant_no-ack-after-stop() {
	edit protocol/ending.go 'm.say(t, Frame{Kind: Blank, Slot: t.slot})' ''
	edit protocol/ending.go 'Frame{Kind: Reveal,' 'Frame{Kind: Ack,'
	changes order
}

mutant_no-votes-after-stop() {
	edit protocol/rules.go 'm.echo(t)
	m.ready(t)' 'if !m.Stopped() {
		m.echo(t)
		m.ready(t)
	}'
	changes 'no hostage'
}

mutant_no-share-frames() {
	edit protocol/ending.go 'return e.revealed[sender] <' 'return false && e.revealed[sender] <'
	changes 'no hostage'
}

mutant_seen-without-having-committed() {
	edit internal/epoch/closing/spread.go 'if count > m.cfg' 'if false && count > m.cfg'
	changes 'no hostage'
}

mutant_first-stops-without-agreement() {
	edit internal/epoch/closing/machine.go 'case about.ended == No:
		case about.ended == Yes && about.accepted != nil:' 'case about.accepted == nil:
		case true:'
	edit internal/epoch/closing/machine.go 'cut := make(' 'if len(counted) < m.allButFew {
		return false
	}
	cut := make('
	changes 'one end'
}

mutant_void-acks-stay-in-the-barrier() {
	edit protocol/ending.go 'm.liftBarriers(t)' ''
	changes 'no hostage'
}

mutant_void-frame-pauses-a-log() {
	edit protocol/read.go 'if m.isVoid(f.Slot) {' 'if m.isVoid(f.Slot) && f.Slot.Number <= m.members[f.Slot.Sender].committed+m.cfg.Window {'
	changes 'no hostage'
}

mutant_done-without-the-coin() {
	edit internal/epoch/closing/agree.go 'if named == coin {' 'if named != Both {'
	coin_scheduler 'members say DONE for both values'
}

mutant_no-conf() {
	edit internal/epoch/closing/agree.go 'named := m.result(&r.conf, justified)' 'named := m.result(&r.aux, justified)'
	coin_scheduler 'never ends, after 64 split rounds'
}

mutant_coin-shared-as-a-round-begins() {
	edit internal/epoch/closing/agree.go 'var justified Values' 'm.toss(about, number, r)
	var justified Values'
	coin_scheduler 'never ends, after 64 split rounds'
}

mutant_seen-without-the-mandate() {
	edit internal/epoch/closing/spread.go '|| !slices.Contains(m.mandates, about.stop.Successor) {' '{'
	edit internal/epoch/closing/machine.go 'mostNamed(counted), cut' 'counted[0].Successor, cut'
	changes authority
}

mutant_removed-member-is-never-needed() {
	edit internal/epoch/change/settling.go 'return epoch > after &&' 'return false &&'
	caught_by ./internal/epoch/change TestAnEpochIsServedForARemovedMember
}

mutant_removed-newcomer-gives-up-at-once() {
	edit internal/epoch/change/starting.go 'b.Former && b.Settled })' 'b.Former })'
	caught_by ./internal/epoch/change TestARemovedNewcomerStarts
}

mutant_leaver-cannot-finish-copying() {
	edit internal/epoch/keeper/peers.go 'return c.Lists(epoch, id) })' 'return false })'
	caught_by ./node TestMemberRemovedWhileCopyingMayFinish
}

mutant_unsought-notices-are-kept-whole() {
	edit internal/epoch/notices/listener.go 'return unsoughtBytes' 'return MaxNotice'
	caught_by ./internal/epoch/notices TestOnlyTheStartIsKept
}

mutant_history-served-to-former-members() {
	edit internal/epoch/keeper/peers.go 'return c.Lists(c.Latest(), id) ||' 'return c.Lists(0, id) ||'
	caught_by ./node TestRemovedMemberIsAnsweredNothing
}

mutant_leaver-copies-later-epochs() {
	edit internal/epoch/history/serve.go 'return former' 'return former && false'
	caught_by ./internal/epoch/history TestALeaverGetsNothingOfLaterEpochs
}

mutant_simulated-node-sends-before-write() {
	edit internal/lab/sim/disk.go 'r.next, r.writing = write{}, &wr' 'r.next, r.writing = write{}, &wr
	for _, e := range wr.entries {
		r.send(e)
	}
	wr.entries = nil'
	simulator blame
}

# Proposing, approving and confirming.

mutant_successor-id-without-predecessor() {
	edit keys/group.go 'tagGroupID.hash(b, g.descent.follows[:], g.descent.first[:])' 'tagGroupID.hash(b, g.descent.first[:])'
	caught_by ./keys TestWritesTheGoldenFiles
}

mutant_successor-file-with-any-former-members() {
	edit keys/group_file.go 'g.predecessor.id != g.descent.follows || g.predecessor.FirstID() != g.descent.first' 'false'
	caught_by ./keys TestBadSuccessorFiles
}

mutant_approval-never-lapses() {
	edit internal/epoch/change/backing.go 'now.Sub(l.approvedAt).Abs() >= approvalLife' 'false'
	caught_by ./internal/epoch/change TestAMemberBacksItsLastApproval
}

mutant_approval-not-stored() {
	edit internal/epoch/change/backing.go 'm.ledger.approved, m.ledger.approvedAt, m.changed = g.ID(), now, true' 'm.ledger.approved, m.ledger.approvedAt, m.changed = g.ID(), now, false'
	caught_by ./internal/epoch/change TestAMemberBacksItsLastApproval
}

mutant_ceremony-on-too-few-approvals() {
	edit internal/epoch/change/backing.go '>= m.at.Group.Threshold() && m.Check(g)' '> m.at.Group.Faults() && m.Check(g)'
	caught_by ./internal/epoch/change TestItTakesAllButF
}

mutant_ceremony-only-for-approvers() {
	edit internal/epoch/change/backing.go 'cmp.Or(m.favourite(now), m.offered)' 'cmp.Or(m.backing, m.offered)'
	caught_by ./internal/epoch/change TestItTakesAllButF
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
	caught_by ./internal/epoch/change TestTheLastSignerCannot
}

mutant_confirm-only-one() {
	edit internal/epoch/change/backing.go 's.Certificate != nil && s.confirmation == nil' 's.Certificate != nil && m.NoticeFor(m.cfg.Self).Confirmations == nil'
	caught_by ./internal/epoch/change TestAConfirmationCannot
}

mutant_withdraw-after-confirming() {
	edit internal/epoch/change/backing.go '(s.confirmation != nil || s.IsMandate()) {' 's.IsMandate() {'
	caught_by ./internal/epoch/change TestAConfirmationCannot
}

mutant_mandate-unchecked() {
	edit internal/epoch/change/codec.go 'c.check(former.Member(member)); err != nil' 'c.check(former.Member(member)); false'
	caught_by ./internal/epoch/change TestBadNotices
}

mutant_mandate-not-passed-on() {
	edit internal/epoch/change/notice.go 'wanted := s.IsMandate() || ' 'wanted := '
	caught_by ./internal/epoch/change TestAMandateProvesItself
}

mutant_any-certificate-is-kept() {
	edit internal/epoch/change/backing.go 'm.Certify(p.Group.ID(), p.Certificate)' 'm.enter(p.Group).dealt = true'
	caught_by ./internal/epoch/change TestMadeUpSuccessors
}

# Starting, releasing and deleting.

mutant_newcomer-believes-f() {
	edit internal/epoch/change/starting.go 'alike > m.at.Group.Faults()' 'alike >= m.at.Group.Faults()'
	caught_by ./internal/epoch/change TestANewcomerStartsOn
}

mutant_newcomer-believes-unlike-outcomes() {
	edit internal/epoch/change/starting.go 'bytes.Equal(a.Outcome.Append(nil), b.Outcome.Append(nil))' 'bytes.Equal(nil, nil)'
	caught_by ./internal/epoch/change TestANewcomerNeedsTheSame
}

mutant_newcomer-believes-newcomers() {
	edit internal/epoch/change/starting.go 'for _, id := range memberIDs(m.at.Group) {' 'for id := range m.heard {'
	caught_by ./internal/epoch/change TestANewcomerNeedsTheSame
}

mutant_leaver-told-later-outcomes() {
	edit internal/epoch/change/notice.go ' && (c.Lists(epoch, to) || c.Lists(epoch+1, to))' ''
	caught_by ./internal/epoch/change TestALeaverIsToldNothing
}

mutant_epoch-deleted-before-all-start() {
	edit internal/epoch/change/settling.go 'waits = !started && !c.Lists(epoch+2, p.ID)' 'waits = false'
	caught_by ./internal/epoch/change TestAnEpochIsServedUntil
}

mutant_leaver-released-during-copying() {
	edit internal/epoch/change/settling.go 'waits := !started || says.Copying' 'waits := !started'
	caught_by ./internal/epoch/change TestLeaversAreReleased
}

mutant_leaver-waits-for-the-removed() {
	edit internal/epoch/change/settling.go 'waits && m.isNeeded(p.ID, epoch)' 'waits'
	caught_by ./internal/epoch/change TestAMemberThatHasSinceLeft
}

mutant_leaver-gets-no-grace() {
	edit internal/epoch/change/settling.go 'leaverGrace = time.Minute' 'leaverGrace = 0'
	caught_by ./internal/epoch/change TestASlowLeaver
}

mutant_leaver-released-by-f() {
	edit internal/epoch/change/settling.go 'told > (len(members)-1)/3' 'told >= (len(members)-1)/3'
	caught_by ./internal/epoch/change TestOneMemberCannotRelease
}

# Rejoining.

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
	caught_by ./internal/epoch/change TestALostDiskComesBack
}

mutant_marked-home-joins-unsigned() {
	edit internal/epoch/change/starting.go 's := m.ledger.find(end.Successor)' 's := m.ledger.find(end.Successor)
	if s != nil {
		s.dealt = true
	}'
	caught_by ./internal/epoch/change TestAMarkedHomeJoinsNo
}

# What a power cut must find in a home.

mutant_home-file-not-synced() {
	edit internal/home/write.go 'f.Chmod(perm), osfile.Sync(f),' 'f.Chmod(perm),'
	caught_by ./internal/home TestSwitchIsAllOrNone
}

mutant_switch-without-folder-sync() {
	edit internal/home/epochs.go 'if err := syncDir(dir); err != nil {' 'if err := error(nil); err != nil {'
	caught_by ./internal/home TestSwitchIsAllOrNone
}

mutant_switch-from-an-unsynced-draft() {
	edit internal/home/epochs.go 'move(draft,' 'rename(draft,'
	caught_by ./internal/home TestSwitchIsAllOrNone 'mixed key files'
}

mutant_set-aside-without-a-note() {
	edit internal/home/aside.go 'WriteFile(filepath.Join(dir, asideFile),' 'os.WriteFile(filepath.Join(dir, asideFile),'
	caught_by ./internal/home TestSetAsideIsAllOrNone
}

mutant_recover-trusts-a-killed-process() {
	edit internal/home/aside.go 'range folders {' 'range folders[:0] {'
	caught_by ./internal/home TestSwitchBearsAKill 'mixed key files'
}

mutant_marker-before-its-manifest() {
	edit internal/store/fence.go 'strings.HasPrefix(f.PathBase(name), "marker.")' 'strings.HasPrefix(name, "never")'
	caught_by ./internal/store TestPowerCutWhileOpening
}

mutant_ledger-not-synced() {
	edit internal/epoch/keeper/keeper.go '"path/filepath"' '"os"
	"path/filepath"'
	edit internal/epoch/keeper/keeper.go 'home.WriteFile(' 'os.WriteFile('
	power_cuts 'an approval is forgotten|approve any open proposal again'
}

mutant_ended-keys-kept-too-late() {
	edit internal/epoch/keeper/epochs.go 'if err := k.persist(func() error { return home.KeepEpoch(' 'if err := k.store.Advance(start.Group, old.engine.Outcome().Cut); err != nil {
			return err
		}
		if err := k.persist(func() error { return home.KeepEpoch('
	edit internal/epoch/keeper/epochs.go 'old.ring) }); err != nil {
			return err
		}
		if err := k.store.Advance(start.Group, old.engine.Outcome().Cut); err != nil {' 'old.ring) }); err != nil {'
	power_cuts 'the keys of an ended epoch are lost'
}

power_cuts() { caught_by ./node TestPowerCutsDuringChanges "$1" -homecuts 300; }

# The closing's rules that no schedule is likely to show.

mutant_done-ignores-the-coin() {
	edit internal/epoch/closing/agree.go 'if named == coin {' 'if named != Both {'
	caught_by ./internal/epoch/closing TestScripts
}

mutant_coin-shared-before-conf() {
	edit internal/epoch/closing/agree.go 'named := m.result(&r.conf, justified)' 'named := m.result(&r.aux, justified)'
	caught_by ./internal/epoch/closing TestScripts
}

mutant_coin-share-unchecked() {
	edit keys/coin.go '!ok || !c.ring.shareClaim' '!ok || false && !c.ring.shareClaim'
	caught_by ./keys TestACoinRefuses
}

mutant_log-pauses-at-a-void-frame() {
	edit protocol/read.go 'if m.isVoid(f.Slot) {' 'if m.isVoid(f.Slot) && f.Slot.Number <= m.members[f.Slot.Sender].committed+m.cfg.Window {'
	caught_by ./protocol TestScripts
}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

die() {
	echo "mutants.sh: $*" >&2
	exit 1
}

edit() {
	local copy=$work/edited/$1 text
	[[ -f $1 ]] || die "$name no longer applies: there is no $1; update the mutant"
	mkdir -p "$(dirname "$copy")"
	[[ -f $copy ]] || cp "$1" "$copy"
	text=$(<"$copy")
	[[ $text == *"$2"* && ${text#*"$2"} != *"$2"* ]] ||
		die "$name no longer applies: $1 must hold this exactly once; update the mutant"$'\n'"$2"
	printf '%s\n' "${text%%"$2"*}$3${text#*"$2"}" >"$copy"
}

write_overlay() {
	local file separator=
	printf '{"Replace":{'
	while read -r file; do
		printf '%s"%s":"%s"' "$separator" "${file#"$work/edited/"}" "$file"
		separator=,
	done < <(find "$work/edited" -type f)
	printf '}}\n'
}

# caught_by PACKAGE TESTS [PATTERN [FLAG]...]: only a failed test is a catch, and its output
# must match PATTERN. A compile error, a crash or a timeout is none.
caught_by() {
	local pattern=${3:-'^--- FAIL: [A-Za-z0-9_]+'} out=$work/out
	grep -qs "^func ${2%%/*}" "$1"/*_test.go || die "$name no longer applies: $1 has no ${2%%/*}; update the mutant"
	((!check)) || return 0
	if [[ $sound != *"[$1 $2]"* ]]; then
		go test -run "$2" "$1" >"$out" 2>&1 || die "$1 fails with no mutant:"$'\n'"$(<"$out")"
		sound+="[$1 $2]"
	fi
	write_overlay >"$work/overlay.json"
	go test -overlay "$work/overlay.json" -vet=off -count=1 -timeout 5m -run "$2" "$1" "${@:4}" >"$out" 2>&1 || true
	if grep -q -e '\[build failed\]' -e '\[setup failed\]' "$out"; then
		die "$name does not compile; update the mutant"$'\n'"$(<"$out")"
	elif grep -q '^--- FAIL' "$out" && grep -Eq "$pattern" "$out"; then
		printf 'caught    %-36s %s: %s\n' "$name" "${1#./}" \
			"$(grep -Eo "$pattern" "$out" | sed 's/^--- FAIL: //' | awk 'NR <= 2 { printf "%s%s", s, $0; s = ", " }')"
	else
		printf 'SURVIVED  %-36s %s\n' "$name" "${1#./}"
		head -n 20 "$out" | sed 's/^/    /'
		survivors=$((survivors + 1))
	fi
}

simulator() { caught_by ./internal/lab/sim TestQuickSeeds "($1) broke in [0-9]+ of [0-9]+ seeds"; }
changes() { caught_by ./internal/lab/sim/epochs TestQuickSeeds "($1) broke in [0-9]+ of [0-9]+ seeds"; }
coin_scheduler() { caught_by ./internal/lab/sim/epochs TestASchedulerThatSeesTheCoin "$1"; }

check=0
if [[ ${1:-} == --check ]]; then
	check=1
	shift
fi

all=$(sed -n 's/^mutant_\(.*\)() {$/\1/p' scripts/mutants.sh)
for name in "$@"; do
	if ! declare -F "mutant_$name" >/dev/null; then
		printf 'Usage: scripts/mutants.sh [--check] [NAME]...\nThere is no mutant "%s". The names are:\n%s\n' "$name" "$all" >&2
		exit 2
	fi
done

sound= survivors=0 planted=0
for name in ${*:-$all}; do
	rm -rf "$work/edited"
	"mutant_$name"
	planted=$((planted + 1))
done
if ((check)); then
	echo "all $planted mutants still apply"
	exit
fi
((survivors == 0)) || die "$survivors of $planted mutants survived"
echo "all $planted mutants caught in $SECONDS s"
