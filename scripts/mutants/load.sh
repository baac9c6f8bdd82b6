# shellcheck shell=bash
# Faults in spooling ciphertexts, in the limits on senders, and in decryption shares that are computed early.

mutant_spool-not-synced() {
	edit internal/store/spool.go 'return s.segments.sync()' 'return nil'
	caught_by ./internal/store TestPowerCutAtEveryWrite
}

mutant_sweep-takes-what-is-spooled() {
	edit internal/store/sweep.go '!s.isInUse(segment.number) && ' ''
	caught_by ./internal/store TestSweepSparesWhatIsSpooled
}

mutant_no-sweep-at-open() {
	edit internal/store/store.go 'return s.sweep(s.summary.segment)' 'return nil'
	caught_by ./internal/store TestOpenRemovesWhatAFailedRunSpooled 'segments are left'
}

mutant_plaintext-goes-to-every-reader() {
	edit internal/store/cache.go 'held.plaintext, nil, true' 'held.plaintext, held.plaintext, true'
	caught_by ./internal/store TestAnOfferedPlaintextGoesToOneReader 'a later reader got'
}

mutant_echoes-ignore-the-limit() {
	edit internal/engine/core/admission.go 'LimitEchoes(sender, committed[sender])' 'LimitEchoes(sender, 1<<62)'
	edit internal/engine/core/admission.go 'LimitEchoes(sender, last)' 'LimitEchoes(sender, 1<<62)'
	caught_by ./node TestMemberRateAtHalfTheMembersSetsThePace 'the rate allows no less'
}

mutant_equivocator-is-forgiven() {
	edit internal/engine/fair/shares.go '{ s.senders[sender].equivocated = true }' '{}'
	caught_by ./internal/engine/fair TestAnEquivocator
	caught_by ./internal/lab/adversary TestEquivocatorOverTheRateIsNotRead 'the victim read [0-9]+ lies'
}

mutant_equivocator-is-free-without-a-rate() {
	edit internal/engine/fair/shares.go 'cmp.Or(s.rate, equivocatorRate)' 'cmp.Or(s.rate)'
	caught_by ./internal/engine/fair TestAnEquivocator 'with member_rate 0'
}

mutant_replaced-spool-is-free() {
	edit internal/engine/core/log_reader.go 'spooled.Slot, len(spooled.Data))' 'spooled.Slot, 0)'
	caught_by ./internal/engine/core TestASpooledCiphertextThatIsReplacedStillCounts 'barred false'
}

mutant_barred-sender-is-read() {
	edit internal/engine/core/log_reader.go 'lr.admission.Barred(lr.member)' 'false'
	caught_by ./internal/lab/adversary TestEquivocatorOverTheRateIsNotRead 'the victim read [0-9]+ lies'
}

mutant_early-share-for-another-batch() {
	edit internal/engine/core/share.go ' && early.capsule == header.Capsule' ''
	caught_by ./internal/lab/adversary TestShareIsForTheBatchThatCommitted 'our own share for slot .* fails its proof' -wait 20s
}
