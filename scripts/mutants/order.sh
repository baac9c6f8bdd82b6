# shellcheck shell=bash
# Faults in the rules of an ordered epoch.

blocks() { seeds TestSeeds/ordered "$1"; }
switches() { seeds TestSeeds/switching "$1"; }
block_scripts() { caught_by ./internal/epoch/agreement "TestScripts/$1"; }

# Rule O1.

mutant_barrier-in-an-ordered-epoch() {
	edit protocol/barrier.go 'if !m.cfg.Ordered {' 'if true {'
	caught_by ./internal/lab/sim TestAVoidSlotDoesNotHoldUpTheLastBlock '4 never finishes the epoch'
}

mutant_shares-at-commit() {
	edit protocol/order.go 'Frame{Kind: Blank, Slot: t.slot}' 'Frame{Kind: Ack, Slot: t.slot, Share: share}'
	edit protocol/order.go 'm.emit(t, Frame{Kind: Reveal, Slot: s, Share: t.acks[own].share})' 'm.touch(t)'
	blocks blind
}

mutant_commit-gives-the-place() {
	edit protocol/rules.go 'if m.cfg.Ordered {' 'if false {'
	caught_by ./cmd/bcrb-node/internal/demo 'TestOrderedAttacks/front-run' 'gave its decryption share before'
	caught_by ./examples/ledger TestAllRefuseTheSameOverdraft 'the replies are'
}

mutant_ready-beyond-the-cut() {
	edit protocol/rules.go ' || m.beyondCut(t.slot)' ''
	caught_by ./internal/lab/sim TestTheWindowHidesNoStatement 'never catches up'
}

mutant_ready-beyond-the-cut-and-no-ready-repair() {
	edit protocol/rules.go ' || m.beyondCut(t.slot)' ''
	edit protocol/repair.go '.cast() && !t.certified' '.cast() && false'
	caught_by ./internal/lab/sim TestTheWindowHidesNoVote 'progress: [0-9] never delivers'
}

# Rule O2.

mutant_idle-members-propose() {
	edit internal/epoch/agreement/blocks.go 'if !hasNews {' 'if !hasNews && b.block > 3 {'
	block_scripts block-all-up
}

mutant_no-proposal-for-an-approval-certificate() {
	edit internal/epoch/agreement/blocks.go 'hasNews := len(b.approvalCerts) > 0' 'hasNews := false'
	switches 'no hostage'
}

# Rule O3.

mutant_proposals-unchecked() {
	edit internal/epoch/agreement/blocks.go ' && b.has(report.Committed)' ''
	blocks 'progress|blind'
}

mutant_proposed-successor-unchecked() {
	edit internal/epoch/agreement/blocks.go '(!names ||' '(true || !names ||'
	blocks 'authority|progress'
}

mutant_first-proposals-heard() {
	count_the_first_reports
	blocks 'one order'
}

mutant_too-few-proposals-count() {
	edit internal/epoch/agreement/agree.go 'counting >= m.quorum &&' 'counting >= 1 &&'
	blocks 'no censor'
}

mutant_done-ignores-the-coin-in-a-block() {
	edit internal/epoch/agreement/agree.go 'if named == coin {' 'if named == coin || named != Both && m.block > 0 {'
	block_scripts block-member-down
	coin_scheduler 'members say DONE for both values'
}

mutant_no-conf-in-a-block() {
	edit internal/epoch/agreement/agree.go ' || number >= fixedRounds {' ' {'
	block_scripts block-coin
	coin_scheduler 'never ends, after 64 split rounds'
}

mutant_one-coin-for-all-blocks() {
	edit keys/coin.go 'AppendUint64(nil, block)' 'AppendUint64(nil, 0*block)'
	caught_by ./keys TestNoCoinServesTwice
}

# Rule O4.

mutant_block-settled-before-its-slots-commit() {
	edit internal/epoch/agreement/blocks.go 'if !b.has(added) {' 'if false {'
	blocks soundness
}

mutant_each-member-goes-first() {
	edit internal/epoch/agreement/blocks.go 'int(b.block%uint64(len(cut)))' 'b.self'
	blocks 'one order'
}

# Rule O5.

mutant_leave-when-decided() {
	edit internal/epoch/agreement/blocks.go 'if b.subjects[member].ended == 0 {' 'if b.subjects[member].own == 0 {'
	blocks progress
}

mutant_finish-before-the-last-block-has-ended() {
	edit internal/epoch/agreement/blocks.go 'if b.subjects[member].ended == 0 {' 'if b.subjects[member].ended == 0 && !b.broadcast.Stopped() {'
	block_scripts block-last
}

# Rule O6.

mutant_skip-later-blocks() {
	edit internal/epoch/agreement/journal.go 'if blockOf(f.Statements) > b.block && !b.broadcast.Stopped() {' 'if blockOf(f.Statements) > b.block {
		return b.broadcast.Read(from, f)
	} else if false {'
	blocks progress
}

mutant_pause-after-the-last-block() {
	edit internal/epoch/agreement/journal.go ' && !b.broadcast.Stopped() {' ' {'
	block_scripts block-last
}

mutant_heard-statements-not-stored() {
	edit internal/epoch/agreement/journal.go 'b.note(from, data)' ''
	blocks progress
}

mutant_own-statements-not-stored() {
	edit internal/epoch/agreement/journal.go 'b.note(b.self, b.own.Encode())' ''
	block_scripts block-all-up
}

mutant_pages-of-old-blocks-kept() {
	edit internal/epoch/agreement/journal.go 'max(b.stale, b.pages), 0,' '0, b.pages,'
	caught_by ./internal/epoch/agreement TestRecordsDoNotGrowWithTheBlocks
}

mutant_statements-count-against-the-log() {
	edit protocol/order.go 'm.members[from].extras++' ''
	blocks blame
}

mutant_statements-without-limit() {
	edit internal/epoch/agreement/journal.go 'return protocol.SecondVote' ''
	caught_by ./internal/epoch/agreement TestTooManyStatements
}

# Pacing.

mutant_blocks-never-rest() {
	edit internal/engine/core/blocks.go 'p.Settle(!p.restUntil.IsZero())' 'p.Settle(false)'
	caught_by ./internal/engine/core TestABusyGroupRestsBetweenBlocks
}

mutant_pacer-takes-a-block-for-queueing() {
	edit internal/engine/pace/pacer.go 'toCommit > 0 {' 'toCommit < 0 {'
	caught_by ./internal/engine/pace TestAnOrderedDelivery
}

mutant_verbose-member-is-not-slowed() {
	edit internal/engine/core/log_reader.go 'lr.blocks.Verbose(lr.member)' 'false'
	caught_by ./internal/engine/core TestAMemberThatSaysFarTooMuchIsSlowedAndNotBlamed
}

mutant_old-pages-of-blocks-stay() {
	edit internal/epoch/agreement/journal.go 'b.stale > keptPages' 'false'
	caught_by ./internal/epoch/agreement TestRecordsDoNotGrowWithTheBlocks
}

mutant_blocks-wait-for-a-frozen-sender() {
	edit internal/engine/core/repairer.go 'planner.Impatient = cfg.Ordered' ''
	caught_by ./internal/engine TestASenderThatFreezesHalfwayHoldsUpTheBlocksOnlyBriefly
}
