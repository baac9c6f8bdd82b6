# shellcheck shell=bash
# Faults in what a scoped token may do and learn.

mutant_read-without-topics-ignores-the-scope() {
	edit node/server/network_scope.go 'return slices.Clone(s.Topics), nil' 'return nil, nil'
	caught_by ./node/server TestScopedTokenReadsOnly
}

mutant_topic-covers-its-prefix() {
	edit internal/format/topic/topic.go 'return ownOpen && strings' 'return (ownOpen || open) && strings'
	caught_by ./node/server TestScopedTokenReadsOnly
}

mutant_narrowed-scope-spares-streams() {
	edit node/server/network_tokens.go ' && a.Scope.Equal(b.Scope)' ''
	caught_by ./node/server TestScopedTokenReadsOnly
}

mutant_scoped-token-publishes-anywhere() {
	edit node/server/network_scope.go '!s.Topics.Selects(name)' 'false'
	caught_by ./node/server TestScopedTokenPublishesOnly
}

mutant_scoped-token-shares-all-keys() {
	edit node/server/publish.go 'allowed.confine(publish)' 'publish'
	caught_by ./node/server TestScopedTokenPublishesOnly
}

mutant_expired-token-is-admitted() {
	edit node/server/network_tokens.go 'if token.Scope.HasExpired(time.Now())' 'if false'
	edit node/server/network_tokens.go 'time.Until(token.Scope.Expires)' 'time.Until(token.Scope.Expires).Abs()'
	caught_by ./node/server TestExpiryEnds
}

mutant_stream-outlives-its-token() {
	edit node/server/network_tokens.go 'func() { p.revoke(expired(token)) }' 'func() {}'
	caught_by ./node/server TestExpiryEnds
}

mutant_expiry-ignores-the-wall-clock() {
	edit node/server/network_tokens.go 'p.token.Scope.HasExpired(now)' 'false'
	caught_by ./node/server TestExpiryFollows
}

mutant_scoped-status-has-addresses() {
	edit node/server/node_state.go 'report = scopeOf(r).redactReport(report)' ''
	caught_by ./node/server TestScopedTokenIsShownNoAddress
}

mutant_scoped-error-has-addresses() {
	edit node/server/endpoint.go 'scopeOf(r).redactError(err)' 'err'
	caught_by ./node/server TestScopedTokenIsShownNoAddress
}

mutant_scope-in-a-file-of-version-1() {
	edit internal/home/tokens_file.go 'version = tokensFormat.Version' 'version = 1'
	caught_by ./internal/home TestOnlyAFileWithAScope
}

mutant_empty-topics-allow-all() {
	edit internal/home/tokens_file.go '*e.Topics; len(s.Topics) == 0' '*e.Topics; false'
	caught_by ./internal/home TestDamageNeverWidens
}

mutant_members-sign-outside-the-scope() {
	edit node/server/proof.go 'kept && !sc' 'false && kept && !sc'
	caught_by ./node/server TestScopedTokenProvesOnly
}

mutant_pruned-message-is-proven-outside-the-scope() {
	edit node/server/proof.go 'sc.checkTopic(made.Message.Topic)' 'nil'
	caught_by ./node/server TestScopedTokenProvesOnly
}

mutant_token-has-any-number-of-filters() {
	edit node/server/network_allowance.go 'len(a.filters) == tokenFilters' 'false'
	caught_by ./node/server TestATokenHasFewFilters
}

mutant_token-asks-for-any-number-of-proofs() {
	edit node/server/proof.go 'allowanceOf(r).limit(ctx)' 'ctx'
	caught_by ./node/server TestATokensGatheringsTakeTurns
}

mutant_token-asks-for-any-number-of-pages() {
	edit node/server/pages.go 's.allowance.limit(lend.With(ctx, s.loan))' 'lend.With(ctx, s.loan)'
	caught_by ./node/server TestATokensGatheringsTakeTurns
}

mutant_token-takes-all-memory-for-pages() {
	edit node/server/network_allowance.go 'newPageMemory(tokenPageBudget)' 'newPageMemory(pageBudget)'
	caught_by ./node/server TestATokenHoldsHalf
}
