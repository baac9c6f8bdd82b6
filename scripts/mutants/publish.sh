# shellcheck shell=bash
# Faults in publishing: idempotency keys, a member's own messages, and refusals.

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
	edit internal/engine/claim.go '{key, bare, quote(bare)}' '{bare}'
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
