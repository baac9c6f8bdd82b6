# shellcheck shell=bash
# Faults in publishing: the publish queue, idempotency keys, a member's own messages, and refusals.

mutant_keys-are-not-inherited() {
	edit node/own.go 'len(former) == 0' 'len(former) >= 0'
	caught_by ./node TestALeaverKnowsItsOwnMessages '"seen" got seq 3'
}

mutant_key-of-a-lost-message-is-inherited() {
	edit internal/store/inherit.go 'last = ended.Seqs()[author]' 'last, _ = then.Published, author'
	caught_by ./node TestALeaverKnowsItsOwnMessages '"lost too" got seq 4'
}

mutant_absent-leaver-calls-a-delivered-message-lost() {
	edit node/own.go ', hasLeft && state.LastSeq() >= seq:' ':'
	caught_by ./node TestALeaverKnowsItsOwnMessages 'the delivered message gave this member has left'
}

mutant_stored-quotes-are-not-looked-for() {
	edit internal/engine/claim.go '{key, bare, idempotency.Quote(bare)}' '{bare}'
	caught_by ./internal/engine TestKeysThatAnEarlierReleaseStored
}

mutant_refused-body-is-not-discarded() {
	edit internal/base/connlimit/discard.go 'limits.Bytes == 0' 'limits.Bytes >= 0'
	caught_by ./node/server TestARefusalReaches 'in place of 413'
}

mutant_discarding-has-no-end() {
	edit internal/base/connlimit/discard.go 'left -= n' '_ = n'
	caught_by ./node/server TestDiscardingIsBounded/plain 'a stranger could send'
}

mutant_queue-entry-not-stored() {
	edit internal/store/queue.go 'put(b, queueKey(entry.First), entry.Plaintext)' ''
	caught_by ./internal/store TestPowerCutAtEveryWriteOfAChange 'queued message with seq [0-9]+ is missing|record 51[0-9a-f]+ is malformed'
}

mutant_queue-entry-outlives-its-sealing() {
	edit internal/store/queue.go 'remove(b, queueKey(first))' ''
	caught_by ./internal/store TestPowerCutAtEveryWriteOfAChange
}

mutant_queued-call-answered-before-its-write() {
	edit internal/engine/sealer.go 'return s.mail.inputs.post(ctx, s.accepting(e))' \
		'for _, r := range s.taken { r.finish(nil) }; s.taken = nil; return s.mail.inputs.post(ctx, s.accepting(e))'
	caught_by ./node TestAQueuedCallWaitsForItsWrite 'answered before the sync'
}

mutant_queued-key-not-stored() {
	edit internal/engine/core/sealer.go 'append(c.next.Queued, e.Entry), append(c.next.Keyed, e.Keyed...)' 'append(c.next.Queued, e.Entry), c.next.Keyed'
	caught_by ./node TestVoidAndQueuedMessages
}

mutant_queue-has-no-bound() {
	edit internal/engine/core/sealer.go 'total.Encoded <= limit && fitsBatch(total, BatchBytes)' 'total.Encoded > -limit'
	caught_by ./node TestAWithdrawnCallFreesItsKey 'no call blocks'
}

mutant_void-batches-of-format-2-not-migrated() {
	edit internal/store/load.go 'return s.migrateVoidBatches()' 'return nil'
	caught_by ./internal/store TestPowerCutAtEveryWriteOfMigratingVoidBatches
}

mutant_old-logs-are-reused() {
	edit internal/store/store.go 'logDeleter{}' 'nil'
	caught_by ./internal/store TestOnlyZerosFollow
}

mutant_a-kill-undoes-deliveries() {
	edit internal/store/redo.go 'if s.summary.writes < after ||' 'if true || s.summary.writes < after ||'
	caught_by ./internal/store TestUnsyncedWritesOutliveAKill
}
