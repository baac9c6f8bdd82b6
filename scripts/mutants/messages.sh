# shellcheck shell=bash
# Faults in topics, idempotency keys and cursors.

mutant_key-not-stored() {
	edit internal/store/idempotency.go 'put(b, idempotencyKey(record.Seq), record.encode())' '_ = record'
	caught_by ./internal/store TestPowerCutAtEveryWrite 'idempotency key'
	caught_by ./node TestARepeatReturnsTheFirstSeq 'got seq [0-9]+'
}

mutant_key-shows-before-its-sync() {
	edit internal/store/commit.go 's.idempotency.reveal(keyed)' ''
	edit internal/store/commit.go 'if err := e.putOwn(' 's.idempotency.reveal(keyed); if err := e.putOwn('
	caught_by ./internal/store TestAKeyShowsOnlyOnceItIsOnDisk
}

mutant_keys-pile-up-on-disk() {
	edit internal/store/idempotency.go 'remove(b, idempotencyKey(old.Seq))' '_ = old'
	caught_by ./internal/store TestExactlyTheLastKeysAreKept
}

mutant_key-under-way-is-free() {
	edit internal/engine/claim.go 'return other' 'return nil'
	edit internal/engine/claim.go 'close(o.claims[keyed.Key])' ''
	caught_by ./node TestConcurrentRepeatsAreSentOnce '[0-9]+ messages were sent'
}

mutant_key-ignores-the-message() {
	edit internal/engine/claim.go 'accepted.Content != keyed.Content' 'false'
	caught_by ./node TestARepeatReturnsTheFirstSeq
}

mutant_key-shares-a-request() {
	edit internal/engine/receipt.go ' && r.Keyed == nil && keyed == nil' ''
	caught_by ./node TestAKeyStandsForOneOfTheMessagesHandedOver
}

mutant_leaver-vouches-for-a-lost-message() {
	edit node/envelope.go 'accepted.Seq <= state.LastSeq()' 'true'
	caught_by ./node TestALeaverVouchesOnlyForKeysThatCount 'the lost message has seq'
}

mutant_void-batch-keeps-its-version() {
	edit internal/store/queue.go 'Convert(plaintext, QueueVersion)' 'Convert(plaintext, version)'
	caught_by ./internal/store TestEpochsComeBack 'record 51[0-9a-f]+ is malformed'
}

mutant_topic-in-version-one-is-dropped() {
	edit node/envelope.go 'e.Topic != "" &&' 'false &&'
	caught_by ./node TestAChangeBringsTopicsToAGroupOfVersionOne 'in version 1'
}

mutant_any-time-is-taken() {
	edit internal/format/batch/header.go 'r.Require(r.Uvarint() < timeLimit)' 'r.Uvarint()'
	caught_by ./internal/format/batch TestCountWithAHeader 'a later time'
}

mutant_cursor-repeats-within-a-batch() {
	edit node/reader.go 'max(had+1, b.FirstSeq+r.next-b.FirstIndex)' 'b.FirstSeq+r.next-b.FirstIndex'
	caught_by ./node TestQueriesSelectWhatTheyDefine
}

mutant_cursor-skips-what-is-pruned() {
	edit internal/store/seqs.go 'if index == 0 {' 'if index == 0 { continue'
	caught_by ./node TestACursorNeedsOnlyWhatLiesBeyondIt
}

mutant_cursor-reads-what-it-covers() {
	edit node/reader.go 'if !wanted {' 'if !wanted && false {'
	caught_by ./node TestACursorPassesOverWhatItCoversUnread
}

mutant_preflight-keeps-its-connection() {
	edit node/server/network_cors.go 'header.Set("Connection", "close")' ''
	caught_by ./node/server TestAStrangerGetsOneAnswerOnAConnection 'left open'
}
