# shellcheck shell=bash
# Faults in one epoch's broadcast, and in the node around it.

# exhaustive BOUNDS PROMISE [FLAG]... requires that the model checker finds that promise broken.
exhaustive() { caught_by ./internal/lab/explore "TestBounds/^$1\$" "$2 broke.*" "${@:3}"; }

mutant_echo-every-init() {
	edit protocol/read.go 'if t.init != (Digest{}) {
			return false
		}' 'if t.init == f.Digest {
			return false
		}
		t.echoes[m.cfg.Self] = vote{}'
	edit protocol/read.go 'if t.echoes[from].cast() {' 'if t.echoes[from].digest == f.Digest {'
	simulator progress
	exhaustive lying-sender progress
}

mutant_commit-on-clear-readies-only() {
	edit protocol/rules.go 'votesFor(own.digest, t.readies) >= m.commitQuorum' \
		'func() bool { d, ok := m.clearQuorum(t.readies, m.commitQuorum); return ok && d == own.digest }()'
	edit protocol/barrier.go 'if !t.readies[m.cfg.Self].cast() {' 'if !t.certified {'
	simulator progress
	exhaustive concurrent progress -size long
}

mutant_no-echo-after-ready() {
	edit protocol/rules.go '|| m.heldBack(t.slot) {' '|| m.heldBack(t.slot) || t.readies[m.cfg.Self].cast() {'
	simulator progress
	exhaustive in-a-row progress
}

mutant_no-barrier-on-echo() {
	edit protocol/rules.go 'm.clearQuorum(t.echoes,' 'm.clearQuorum(ahead(t.echoes),'
	ignore_barrier
	exhaustive front-run order
}

mutant_no-barrier-on-ready() {
	edit protocol/rules.go 'm.clearQuorum(t.readies,' 'm.clearQuorum(ahead(t.readies),'
	ignore_barrier
	exhaustive front-run order
}

# ignore_barrier adds the Go function ahead, which treats each vote as the first frame of its log. No ACK
# then comes before the vote, so the causal barrier never holds it back.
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
	if !own.cast() && votesFor(t.held, t.readies) >= m.commitQuorum {
		own = vote{t.held, 1}
	}'
	simulator order
	exhaustive answer-to-liar order
}

mutant_fast-commit-without-own-ready() {
	edit protocol/rules.go 'own := t.readies[m.cfg.Self]' 'own := t.readies[m.cfg.Self]
	if !own.cast() && votesFor(t.held, t.echoes) >= m.fastQuorum {
		own = vote{t.held, 1}
	}'
	simulator order
	exhaustive answer-to-liar order
}

mutant_fast-commit-on-one-echo-fewer() {
	edit protocol/machine.go '(n+f)/2 + 1 + f,' '(n+f)/2 + f,'
	simulator progress
	changes 'no hostage'
	exhaustive lying-sender progress
}

mutant_threshold-f-plus-1() {
	edit protocol/machine.go 'n - f,' 'f + 1,'
	edit keys/group.go 'return g.Size() - g.Faults()' 'return g.Faults() + 1'
	simulator order
	exhaustive front-run order
}

mutant_barrier-waits-for-share-check() {
	edit protocol/read.go 'if !t.committed {' 'if !t.committed && t.held != (Digest{}) {'
	simulator order
	exhaustive front-run restart
}

mutant_no-ciphertext-repair() {
	edit protocol/repair.go 'Ciphertext: t.held != digest' 'Ciphertext: false'
	simulator progress
	exhaustive lying-sender progress
}

mutant_no-ready-repair() {
	edit protocol/repair.go '.cast() && !t.certified' '.cast() && false'
	simulator progress
}

mutant_small-echo-quorum() {
	edit protocol/machine.go '(n+f)/2 + 1,' '2*f + 1,'
	simulator progress
}

mutant_deliver-twice() {
	edit protocol/queue.go 'append(m.output.Delivered, t.slot)' 'append(m.output.Delivered, t.slot, t.slot)'
	exhaustive correct-sender integrity
}

mutant_commit-any-ciphertext() {
	edit protocol/rules.go 't.held != own.digest {' 't.held == (Digest{}) {'
	exhaustive lying-sender agreement
}

mutant_small-commit-quorum() {
	edit protocol/machine.go '2*f + 1,' 'f + 1,'
	simulator progress
	exhaustive lying-sender progress
}

mutant_repaired-ready-is-clear() {
	edit protocol/barrier.go 'return v.inLog() && (len(b) == 0 ||' 'return v.cast() && (!v.inLog() || len(b) == 0 ||'
	edit protocol/repair.go '.cast() && !t.certified' '.cast() && !t.certified
			if !t.readies[m.cfg.Self].cast() && !yield(Want{Slot: t.slot, Digest: t.held, Readies: true}) {
				return
			}'
	simulator order
	exhaustive front-run order
}

mutant_drop-frames-beyond-window() {
	edit protocol/read.go 'return Verdict{Paused: true}, nil' 'm.count(from, f)
		return Verdict{}, nil'
	simulator progress
	exhaustive in-a-row progress
}

mutant_echo-not-held-back() {
	edit protocol/rules.go ' || m.heldBack(t.slot) {' ' {'
	simulator memory
	exhaustive in-a-row memory
}

mutant_echo-limit-ignored() {
	edit protocol/read.go 'p.echoLimit = last' ''
	caught_by ./protocol TestScripts
}

mutant_raised-limit-sends-no-echo() {
	edit protocol/read.go 'm.revisit(m.findTally(Slot{sender, before + 1}))' ''
	simulator progress
}

mutant_cache-never-evicts() {
	edit protocol/flush.go 'm.evict()' ''
	simulator memory
}

mutant_restart-forgets-barrier() {
	edit protocol/flush.go 'slices.Sort(m.members[i].barrier)' 'm.members[i].barrier = slices.Clone(barrier(nil))'
	simulator order
	exhaustive front-run restart
}

mutant_restart-forgets-own-batches() {
	edit protocol/records.go 'p.position, p.proposed = r.Uvarint(), r.Uvarint()' 'p.position, _ = r.Uvarint(), r.Uvarint()'
	simulator durability
	exhaustive correct-sender blame
}

mutant_blame-too-eager() {
	edit protocol/read.go 'voter.ackTotal + uint64(len(m.members))*m.cfg.Window' 'voter.ackTotal + m.cfg.Window'
	simulator blame
	exhaustive concurrent blame -size long
}

mutant_label-without-slot() {
	edit keys/seal.go 'place = binary.BigEndian.AppendUint64(place, slot)' ''
	caught_by ./keys TestCheckRefusesAnotherPlace
}

mutant_fast-path-without-s-check() {
	edit keys/open.go 'ok = ok && equal(shared, mulTable(r, o.groupTable()))' ''
	caught_by ./keys TestCraftedShareCannotSplitTheVerdict
	seeds TestEachAdversaryOnRealCryptography/bad-share integrity
}

mutant_any-recent-point-will-do() {
	edit keys/recent.go ' && known.encoded == encoded' ''
	caught_by ./keys TestRecentPointsDecodeAlike
}

mutant_scalar-need-not-be-canonical() {
	edit keys/curve.go 'SetCanonicalBytes(b)' 'SetBytesModOrder(b)'
	caught_by ./keys TestDecodingMatchesTheOtherLibrary
}

mutant_node-sends-before-write() {
	edit internal/store/commit.go 's.reveal(next, entries)' ''
	edit internal/store/commit.go 'commit := s.commit' 's.reveal(next, entries); commit := s.commit'
	caught_by ./node TestNothingLeavesBeforeItsWrite '[1-9][0-9]* frames offered, [0-9]+ messages shown'
}

mutant_node-repairs-before-write() {
	edit internal/engine/core/answers.go 'case machine.HasOutput():' 'case false:'
	edit internal/engine/core/answers.go 'case h.unsynced:' 'case false:'
	caught_by ./internal/engine TestRepairWaitsForTheWriteThatHoldsItsReady 'repair was answered for slot 1'
}

mutant_node-repairs-before-the-next-write() {
	edit internal/engine/core/answers.go 'case machine.HasOutput():' 'case machine.HasOutput() && !h.unsynced:'
	caught_by ./internal/engine TestRepairWaitsForTheWriteThatHoldsItsReady 'repair was answered for slot 2'
}

mutant_node-has-no-barrier() {
	edit protocol/barrier.go ' && (len(b) == 0 || v.position < b[0])' ' && len(b) >= 0'
	caught_by ./cmd/bcrb-node/internal/demo 'TestAttacks/front-run' 'the front-run check failed'
	exhaustive front-run order
}

mutant_node-ignores-repaired-readies() {
	edit internal/engine/core/repairer.go 'c.machine.RepairReady(e.Member, e.Slot, e.Ready)' ''
	caught_by ./internal/lab/adversary TestRepairBringsAReadyThatNoLogDoes 'gave up waiting until the victim delivers' -wait 20s
}

mutant_node-prunes-without-acks() {
	edit internal/engine/core/low_water.go 'h.Acked[sender] = min(h.Acked[sender], machine.Acked(voter, sender))' '_ = voter'
	caught_by ./internal/lab/adversary TestPruningWaitsForAMemberThatLacksCiphertexts 'which the victim lacks'
}

mutant_one-liar-stops-a-node() {
	edit streams/mesh.go '.Faults()+1 {' '.Faults() {'
	caught_by ./streams TestItTakesMoreThanFPrunedLogsToHalt 'the word of one member halted it'
}

mutant_simulated-node-sends-before-write() {
	edit internal/lab/sim/disk.go 'r.writing = &write{Write: changes, began: w.now}' 'r.writing = &write{Write: changes, began: w.now}
	for _, f := range changes.Frames {
		r.log = append(r.log, f)
	}
	changes.Frames = nil'
	simulator blame
}
