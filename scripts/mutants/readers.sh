# shellcheck shell=bash
# Faults in what a node reports to its readers, and in the memory that readers share.

mutant_follower-is-not-told-of-leaving() {
	edit node/messages.go '"%w, so its history ends' '"%v, so its history ends'
	caught_by ./node/server TestFollowersOfALeaverAreTold
}

mutant_cut-looks-whole-in-http10() {
	edit node/server/stream.go 'conn.ResetOnClose(true)' 'conn.ResetOnClose(false)'
	caught_by ./node/server TestACutStreamIsAnErrorInHTTP10 'ended with <nil>'
}

mutant_tls-announces-a-proper-end() {
	edit internal/base/connlimit/reset.go 'c := Of(r)' 'c := Of(r); if r.TLS != nil { return }'
	caught_by ./node/server TestACutStreamIsAnErrorInHTTP10/TLS 'ended with <nil>'
}

mutant_cursor-holds-in-any-group() {
	edit node/origin.go 'q.Group != "" && q.Group != group' 'q.Group != "" && group == ""'
	caught_by ./node/client TestConformanceOfQueries 'Group:0+ .* gave 5 messages'
}

mutant_stalled-reader-keeps-its-plaintext() {
	edit internal/base/lend/loan.go 'l.plaintext, l.speed = nil, fastReaders' 'l.speed = fastReaders'
	caught_by ./internal/base/lend TestReadersShareOnePlaintextWithinTheBudget
}
