# shellcheck shell=bash
# Faults in the epoch-change agreement, which closes an epoch.

mutant_full-acks-after-stop() {
	edit protocol/closing.go 'if e == nil || e.cut != nil {' 'if e == nil || true {'
	changes 'one end|nothing lost'
}

mutant_too-few-stops-count() {
	edit internal/epoch/agreement/agree.go 'counting >= m.quorum &&' 'counting >= max(m.quorum-1, 1) &&'
	changes 'one end|nothing lost'
}

# This mutant leaves blank ACKs out of the causal barrier. To the members who read the log, that is the same
# as sending no ACK after STOP.
mutant_no-ack-after-stop() {
	edit protocol/read.go 'if !t.committed {
			m.raiseBarrier' 'if !t.committed && f.Kind != Blank {
			m.raiseBarrier'
	seeds TestFrontRunsAsAnEpochCloses order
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
	edit protocol/closing.go 'return e.revealed[sender] <' 'return false && e.revealed[sender] <'
	changes 'no hostage'
}

mutant_seen-without-having-committed() {
	edit internal/epoch/agreement/machine.go 'if count > broadcast' 'if false && count > broadcast'
	changes 'no hostage'
}

count_the_first_reports() {
	edit internal/epoch/agreement/subset.go 'case m.decision(about) == No:
		case m.decision(about) == Yes && about.accepted != nil:' 'case about.accepted == nil:
		case true:'
	edit internal/epoch/agreement/subset.go 'return reports' 'if len(reports) < m.quorum {
		return nil
	}
	return reports'
}

mutant_first-stops-without-agreement() {
	count_the_first_reports
	changes 'one end'
}

mutant_void-acks-stay-in-the-barrier() {
	edit protocol/closing.go 'm.liftBarriers(t)' ''
	caught_by ./protocol TestScripts
}

mutant_done-without-the-coin() {
	edit internal/epoch/agreement/agree.go 'if named == coin {' 'if named != Both {'
	coin_scheduler 'members say DONE for both values'
}

mutant_no-conf() {
	edit internal/epoch/agreement/agree.go 'named = m.result(&r.conf, justified)' ''
	coin_scheduler 'never ends, after 64 split rounds'
}

mutant_coin-shared-as-a-round-begins() {
	edit internal/epoch/agreement/agree.go 'var justified Values' 'm.toss(about, number, r)
	var justified Values'
	coin_scheduler 'never ends, after 64 split rounds'
}

mutant_seen-without-the-approvalCert() {
	edit internal/epoch/agreement/machine.go 'slices.Contains(m.approvalCerts, report.Successor) &&' '(slices.Contains(m.approvalCerts, report.Successor) || true) &&'
	edit internal/epoch/agreement/machine.go 'mostNamed(counted), cut' 'counted[0].Successor, cut'
	changes authority
}

mutant_coin-shared-before-conf() {
	edit internal/epoch/agreement/agree.go 'named = m.result(&r.conf, justified)' ''
	caught_by ./internal/epoch/agreement TestScripts
}

mutant_coin-share-unchecked() {
	edit keys/coin.go '!ok || !c.ring.shareClaim' '!ok || false && !c.ring.shareClaim'
	caught_by ./keys TestACoinRefuses
}

mutant_log-pauses-at-a-void-frame() {
	edit protocol/read.go 'if m.isVoid(f.Slot) {' 'if m.isVoid(f.Slot) && f.Slot.Number <= m.members[f.Slot.Sender].committed+m.cfg.Window {'
	caught_by ./protocol TestScripts
}
